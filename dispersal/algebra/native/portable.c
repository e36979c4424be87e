/* Plain C for any processor: one table look-up for each product. */
#include "kernel.h"

#define SLICE_BYTES 2048

static void add_scaled(uint8_t *restrict target, uint8_t factor, const uint8_t *restrict source,
                       size_t bytes)
{
    const uint8_t *times = gf_times[factor];
    if (factor == 1)
        xor_into(target, source, bytes);
    else if (factor)
        for (size_t i = 0; i < bytes; i++)
            target[i] ^= times[source[i]];
}

static void multiply(const Product *p)
{
    for (size_t offset = 0; offset < p->bytes; offset += SLICE_BYTES) {
        size_t bytes = MIN(SLICE_BYTES, p->bytes - offset);
        for (size_t t = 0; t < p->target_count; t++) {
            uint8_t *target = p->targets[t] + offset;
            if (!p->accumulate)
                memset(target, 0, bytes);
            for (size_t s = 0; s < p->source_count; s++) {
                uint8_t factor = p->matrix[s * p->target_count + t];
                add_scaled(target, factor, p->sources[s] + offset, bytes);
            }
        }
    }
}

const Path portable_path = {"portable", NULL, multiply, sign_row_by_tables, NULL};
