/* NEON, which every 64-bit ARM has: a product is two table look-ups, one for each nibble. */
#include "kernel.h"
#if defined(__aarch64__)
#include <arm_neon.h>

#define TARGET
#define OP static inline __attribute__((always_inline))
#define VECTOR_BYTES 16
#define GROUP 4
#define UNROLL 4

typedef uint8x16_t Vector;
typedef struct {
    Vector low, high;
} Operand, Factor;

OP Vector zero(void) { return vdupq_n_u8(0); }
OP Vector load(const uint8_t *at) { return vld1q_u8(at); }
OP void store(uint8_t *at, Vector v) { vst1q_u8(at, v); }
OP void store_part(uint8_t *at, Vector v, size_t bytes) { memcpy(at, &v, bytes); }
OP Operand operand(Vector v) { return (Operand){vandq_u8(v, vdupq_n_u8(15)), vshrq_n_u8(v, 4)}; }
OP Factor factor(uint8_t c) { return (Factor){load(gf_nibbles[c]), load(gf_nibbles[c] + 16)}; }

OP Vector load_part(const uint8_t *at, size_t bytes)
{
    if (bytes == VECTOR_BYTES)
        return load(at);
    uint8_t padded[VECTOR_BYTES] = {0};
    memcpy(padded, at, bytes);
    return load(padded);
}

OP Vector add_product(Vector sum, Factor f, Operand a)
{
    return veorq_u8(sum, veorq_u8(vqtbl1q_u8(f.low, a.low), vqtbl1q_u8(f.high, a.high)));
}

#include "multiply.h"
#include "shorten.h"

const Path neon_path = {"neon", NULL, multiply, sign_row_by_products, shorten};
#endif
