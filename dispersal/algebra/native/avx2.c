/* AVX2: a product is two table look-ups by byte shuffle, one for each nibble. */
#include "kernel.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))
#define OP static inline __attribute__((always_inline)) TARGET
#define VECTOR_BYTES 32
#define GROUP 4
#define UNROLL 2

typedef __m256i Vector;
typedef struct {
    Vector low, high;
} Operand, Factor;

OP Vector zero(void) { return _mm256_setzero_si256(); }
OP Vector load(const uint8_t *at) { return _mm256_loadu_si256((const __m256i *)at); }
OP void store(uint8_t *at, Vector v) { _mm256_storeu_si256((__m256i *)at, v); }
OP void store_part(uint8_t *at, Vector v, size_t bytes) { memcpy(at, &v, bytes); }

OP Vector load_part(const uint8_t *at, size_t bytes)
{
    if (bytes == VECTOR_BYTES)
        return load(at);
    uint8_t padded[VECTOR_BYTES] = {0};
    memcpy(padded, at, bytes);
    return load(padded);
}

OP Operand operand(Vector v)
{
    Vector nibble = _mm256_set1_epi8(15);
    return (Operand){v & nibble, _mm256_srli_epi16(v, 4) & nibble};
}

OP Factor factor(uint8_t c)
{
    const __m128i *tables = (const __m128i *)gf_nibbles[c];
    return (Factor){_mm256_broadcastsi128_si256(tables[0]), _mm256_broadcastsi128_si256(tables[1])};
}

OP Vector add_product(Vector sum, Factor f, Operand a)
{
    return sum ^ _mm256_shuffle_epi8(f.low, a.low) ^ _mm256_shuffle_epi8(f.high, a.high);
}

#include "multiply.h"
#include "shorten.h"

static bool prepare(void) { return __builtin_cpu_supports("avx2"); }

const Path avx2_path = {"avx2", prepare, multiply, sign_row_by_products, shorten};
#endif
