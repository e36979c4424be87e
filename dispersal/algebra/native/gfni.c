/* GFNI with AVX-512: multiplying 64 bytes by a constant is one instruction. */
#include "kernel.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define OP static inline __attribute__((always_inline)) TARGET
#define VECTOR_BYTES 64
#define GROUP 8
#define UNROLL 2
#define PAIRED
#define XOR3 0x96
#define ROW_VECTORS ((SIGNATURE_ROW_BYTES + VECTOR_BYTES - 1) / VECTOR_BYTES)

typedef __m512i Vector, Operand, Factor;

static uint64_t bit_matrices[256];
/* The bytewise multiply instruction knows only AES's polynomial, 0x11b. These map our field
 * onto that one and back, and `weights` holds each byte of signature_weight() so mapped. */
static uint64_t to_aes, from_aes;
static _Alignas(64) uint8_t weights[SIGNATURE_BYTES][ROW_VECTORS * VECTOR_BYTES];

OP __mmask64 first_bytes(size_t count) { return ~0ULL >> (VECTOR_BYTES - count); }
OP Vector zero(void) { return _mm512_setzero_si512(); }
OP Vector load(const uint8_t *at) { return _mm512_loadu_si512(at); }
OP void store(uint8_t *at, Vector v) { _mm512_storeu_si512(at, v); }
OP Operand operand(Vector v) { return v; }
OP Factor factor(uint8_t c) { return _mm512_set1_epi64((long long)bit_matrices[c]); }
OP Vector apply(Factor f, Vector v) { return _mm512_gf2p8affine_epi64_epi8(v, f, 0); }
OP Vector add_product(Vector sum, Factor f, Operand a) { return sum ^ apply(f, a); }

OP Vector add_two_products(Vector sum, Factor f, Operand a, Factor g, Operand b)
{
    return _mm512_ternarylogic_epi64(sum, apply(f, a), apply(g, b), XOR3);
}

OP Vector load_part(const uint8_t *at, size_t bytes)
{
    return _mm512_maskz_loadu_epi8(first_bytes(bytes), at);
}

OP void store_part(uint8_t *at, Vector v, size_t bytes)
{
    _mm512_mask_storeu_epi8(at, first_bytes(bytes), v);
}

#include "multiply.h"

/* Halves the number of vectors; four rounds leave the XOR of vector i in byte i of a lane. */
#define MERGE(sums, count, unit) \
    EACH(i, count) sums[i] = _mm512_unpacklo_##unit(sums[2 * i], sums[2 * i + 1]) ^ \
                             _mm512_unpackhi_##unit(sums[2 * i], sums[2 * i + 1])

static TARGET void sign_row(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out)
{
    Vector sums[SIGNATURE_BYTES];
    EACH(j, COMPONENTS) sums[2 * j] = sums[2 * j + 1] = zero();
    for (size_t offset = 0; offset < bytes; offset += VECTOR_BYTES) {
        EACH(j, COMPONENTS) {
            Vector v = load_part(planes + j * step + offset, MIN(bytes - offset, VECTOR_BYTES));
            v = apply(_mm512_set1_epi64((long long)to_aes), v);
            sums[2 * j] ^= _mm512_gf2p8mul_epi8(v, load(weights[2 * j] + offset));
            sums[2 * j + 1] ^= _mm512_gf2p8mul_epi8(v, load(weights[2 * j + 1] + offset));
        }
    }
    MERGE(sums, 8, epi8);
    MERGE(sums, 4, epi16);
    MERGE(sums, 2, epi32);
    MERGE(sums, 1, epi64);
    Vector lanes = apply(_mm512_set1_epi64((long long)from_aes), sums[0]);
    __m128i total = _mm512_extracti32x4_epi32(lanes, 0) ^ _mm512_extracti32x4_epi32(lanes, 1) ^
                    _mm512_extracti32x4_epi32(lanes, 2) ^ _mm512_extracti32x4_epi32(lanes, 3);
    memcpy(out, &total, SIGNATURE_BYTES);
}

/* The instruction's form of a GF(2)-linear map given as a table. */
static uint64_t bit_matrix(const uint8_t *map)
{
    uint64_t matrix = 0;
    for (int out = 0; out < 8; out++)
        for (int in = 0; in < 8; in++)
            matrix |= (uint64_t)(map[1 << in] >> out & 1) << (8 * (7 - out) + in);
    return matrix;
}

static bool prepare(void)
{
    if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("gfni"))
        return false;
    for (int c = 0; c < 256; c++)
        bit_matrices[c] = bit_matrix(gf_times[c]);

    /* In AES's field 3 is a root of 0x11d, so 2^i -> 3^i is an isomorphism. */
    uint8_t there[256] = {0}, back[256] = {0};
    for (int i = 0, ours = 1, theirs = 1; i < 255; i++) {
        there[ours] = (uint8_t)theirs;
        back[theirs] = (uint8_t)ours;
        ours = gf_times[2][ours];
        theirs ^= theirs << 1 ^ (theirs >> 7) * 0x11b;
    }
    to_aes = bit_matrix(there);
    from_aes = bit_matrix(back);
    for (int j = 0; j < COMPONENTS; j++) {
        for (size_t offset = 0; offset < SIGNATURE_ROW_BYTES; offset++) {
            uint16_t weight = signature_weight(j, offset);
            weights[2 * j][offset] = there[weight & 255];
            weights[2 * j + 1][offset] = there[weight >> 8];
        }
    }
    return true;
}

const Path gfni_path = {"gfni", prepare, multiply, sign_row, NULL};
#endif
