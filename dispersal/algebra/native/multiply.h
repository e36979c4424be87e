/* The matrix product, written once for all vector paths. A path first defines:
 *
 *   TARGET                  the attribute that allows its instructions
 *   Vector, VECTOR_BYTES    with zero, load, store, load_part and store_part
 *   Operand, operand()      a source vector made ready for multiplying
 *   Factor, factor()        a coefficient made ready likewise
 *   add_product()           sum + factor * operand
 *   GROUP, UNROLL           targets and vectors per step: their sums must fit the registers
 *   add_two_products()      optional, with PAIRED, where a three-way XOR exists
 */

#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("GCC unroll 8") for (size_t i = 0; i < (count); i++)
#define CACHE_LINE_BYTES 64
/* With several groups of targets, the later ones find this much of each source in cache. */
#define SLICE_BYTES 2048

INLINE void fetch(Operand *operands, const uint8_t *source, size_t vectors, size_t part_bytes,
                  size_t ahead_bytes)
{
    EACH(v, vectors) {
        const uint8_t *at = source + v * VECTOR_BYTES;
        operands[v] = operand(part_bytes ? load_part(at, part_bytes) : load(at));
        if (ahead_bytes && v * VECTOR_BYTES % CACHE_LINE_BYTES == 0)
            __builtin_prefetch((const void *)((uintptr_t)at + ahead_bytes), 0, 2);
    }
}

/* `vectors` whole vectors, or else `part_bytes` of one, of the targets from `first` on. */
INLINE void step(const Product *p, size_t first, size_t group, size_t offset, size_t vectors,
                 size_t part_bytes)
{
    Vector sums[GROUP][UNROLL];
    EACH(t, group) EACH(v, vectors) {
        const uint8_t *at = p->targets[first + t] + offset + v * VECTOR_BYTES;
        sums[t][v] = !p->accumulate ? zero() : part_bytes ? load_part(at, part_bytes) : load(at);
    }
    size_t s = 0;
#ifdef PAIRED
    for (; s + 2 <= p->source_count; s += 2) {
        const uint8_t *column = p->matrix + s * p->target_count + first;
        Operand a[UNROLL], b[UNROLL];
        fetch(a, p->sources[s] + offset, vectors, part_bytes, p->ahead_bytes);
        fetch(b, p->sources[s + 1] + offset, vectors, part_bytes, p->ahead_bytes);
        EACH(t, group) {
            Factor f = factor(column[t]), g = factor(column[p->target_count + t]);
            EACH(v, vectors) sums[t][v] = add_two_products(sums[t][v], f, a[v], g, b[v]);
        }
    }
#endif
    for (; s < p->source_count; s++) {
        const uint8_t *column = p->matrix + s * p->target_count + first;
        Operand a[UNROLL];
        fetch(a, p->sources[s] + offset, vectors, part_bytes, p->ahead_bytes);
        EACH(t, group) {
            Factor f = factor(column[t]);
            EACH(v, vectors) sums[t][v] = add_product(sums[t][v], f, a[v]);
        }
    }
    EACH(t, group) EACH(v, vectors) {
        uint8_t *at = p->targets[first + t] + offset + v * VECTOR_BYTES;
        if (part_bytes)
            store_part(at, sums[t][v], part_bytes);
        else
            store(at, sums[t][v]);
    }
}

INLINE void sweep(const Product *p, size_t first, size_t group, size_t offset, size_t end)
{
    for (; offset + UNROLL * VECTOR_BYTES <= end; offset += UNROLL * VECTOR_BYTES)
        step(p, first, group, offset, UNROLL, 0);
    for (; offset < end; offset += VECTOR_BYTES)
        step(p, first, group, offset, 1, MIN(end - offset, VECTOR_BYTES));
}

static TARGET void multiply(const Product *product)
{
    const Product p = *product; /* A copy, which stores to the targets cannot be changing. */
    size_t slice_bytes = p.target_count > GROUP ? SLICE_BYTES : p.bytes;
    for (size_t offset = 0; offset < p.bytes; offset += slice_bytes) {
        size_t end = MIN(offset + slice_bytes, p.bytes);
        for (size_t first = 0; first < p.target_count;) {
            /* Constant group sizes let the compiler keep every sum in a register. */
            size_t left = p.target_count - first;
            size_t group = left >= GROUP ? GROUP : MIN(left, 4);
            switch (group) {
            case 1: sweep(&p, first, 1, offset, end); break;
            case 2: sweep(&p, first, 2, offset, end); break;
            case 3: sweep(&p, first, 3, offset, end); break;
#if GROUP > 4
            case 4: sweep(&p, first, 4, offset, end); break;
#endif
            default: sweep(&p, first, GROUP, offset, end);
            }
            first += group;
        }
    }
}
