/* Shortens data to a few KiB with the same signature, by XOR alone. A path first defines what
 * multiply.h asks for.
 *
 * The binary polynomial 1 + (the sum of x^tap) has the roots a^1 to a^8, and so their 16th powers
 * too. Adding one unit of 16 symbols to itself and to the units `tap` further on therefore changes
 * no component, and leaves zeros in its place. This does so for each unit in turn. */

#define TAP_COUNT 12
#define STEP_BYTES (8 * VECTOR_BYTES)
#define PREFETCH_BYTES 2048

static const size_t taps[TAP_COUNT] = {2, 16, 87, 98, 116, 120, 122, 123, 125, 159, 165, 169};

/* `bytes` is a multiple of SHORTEN_STEP_BYTES. Adds what they carry forward to `rest`. */
static TARGET void shorten(const uint8_t *data, size_t bytes, uint8_t *rest)
{
    /* The units as they were when their turn came, twice over, so that no tap has to wrap. */
    _Alignas(64) uint8_t ring[2 * SHORTEN_REACH_BYTES];
    memset(ring, 0, SHORTEN_REACH_BYTES);
    uint8_t *at = ring + SHORTEN_REACH_BYTES;
    for (const uint8_t *end = data + bytes; data < end; data += STEP_BYTES) {
        Vector sums[8];
        EACH(line, STEP_BYTES / CACHE_LINE_BYTES)
            __builtin_prefetch((const void *)((uintptr_t)data + PREFETCH_BYTES +
                                              line * CACHE_LINE_BYTES));
        EACH(v, 8) {
            sums[v] = load(data + v * VECTOR_BYTES);
            _Pragma("GCC unroll 12") for (size_t t = TAP_COUNT; t-- > 0;) {
                size_t back = taps[t] * UNIT_BYTES / VECTOR_BYTES;
                sums[v] ^= back <= v ? sums[v - back] : load(at - (back - v) * VECTOR_BYTES);
            }
        }
        EACH(v, 8) {
            store(at + v * VECTOR_BYTES, sums[v]);
            store(at + v * VECTOR_BYTES - SHORTEN_REACH_BYTES, sums[v]);
        }
        at += STEP_BYTES;
        if (at == ring + sizeof ring)
            at -= SHORTEN_REACH_BYTES;
    }
    for (size_t t = 0; t < TAP_COUNT; t++) {
        const uint8_t *carried = at - taps[t] * UNIT_BYTES;
        for (size_t i = 0; i < taps[t] * UNIT_BYTES; i += VECTOR_BYTES)
            store(rest + i, load(rest + i) ^ load(carried + i));
    }
}
