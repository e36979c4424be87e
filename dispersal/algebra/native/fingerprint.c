/* The evaluation fingerprint of Hendricks, Ganger and Reiter (theorem 2.4): the sum of
 * data[i] * s^i in GF(2^8)[x] / (x^16 + x^3 + x + 6).
 *
 * Summing the rows of the data, each times a power of s, is a matrix product with sixteen
 * targets: plane c holds the coefficient of x^c of every column's sum. */
#include "kernel.h"

#define DEGREE FINGERPRINT_BYTES
#define ROW_BYTES FINGERPRINT_ROW_BYTES
#define BLOCK_ROWS FINGERPRINT_BLOCK_ROWS
#define BLOCK_BYTES (BLOCK_ROWS * ROW_BYTES)

/* An element's products with x^0 to x^15. */
typedef struct {
    uint8_t multiples[DEGREE][ELEMENT_ROOM];
    const uint8_t *sources[DEGREE];
} Multiplier;

static void times_x(uint8_t *element)
{
    uint8_t top = element[DEGREE - 1];
    memmove(element + 1, element, DEGREE - 1);
    element[0] = gf_times[6][top];
    element[1] ^= top;
    element[3] ^= top;
}

static void multiplier_of(const uint8_t *element, Multiplier *multiplier)
{
    memset(multiplier->multiples, 0, sizeof multiplier->multiples);
    for (int c = 0; c < DEGREE; c++) {
        memcpy(multiplier->multiples[c], c ? multiplier->multiples[c - 1] : element, DEGREE);
        if (c)
            times_x(multiplier->multiples[c]);
        multiplier->sources[c] = multiplier->multiples[c];
    }
}

/* out = sum of factors[i] * elements[i]; `out` may be `factors`. */
static void weigh(const uint8_t *factors, const uint8_t *const *elements, size_t count,
                  uint8_t *out)
{
    uint8_t sum[ELEMENT_ROOM], *target = sum;
    path->multiply(&(Product){
        .matrix = factors,
        .sources = elements,
        .source_count = count,
        .targets = &target,
        .target_count = 1,
        .bytes = ELEMENT_ROOM,
    });
    memcpy(out, sum, DEGREE);
}

void fingerprint_tables(const uint8_t *point, FingerprintTables *tables)
{
    Multiplier by;
    uint8_t power[DEGREE] = {1}, row_power[DEGREE] = {1};
    memset(tables->powers, 0, sizeof tables->powers);
    multiplier_of(point, &by);
    for (int i = 0; i < ROW_BYTES; i++) {
        memcpy(tables->powers[i], power, DEGREE);
        weigh(power, by.sources, DEGREE, power);
    }
    multiplier_of(power, &by);
    for (int r = 0; r < BLOCK_ROWS; r++) {
        memcpy(tables->matrix[DEGREE + r], row_power, DEGREE);
        weigh(row_power, by.sources, DEGREE, row_power);
    }
    multiplier_of(row_power, &by);
    for (int c = 0; c < DEGREE; c++)
        memcpy(tables->matrix[c], by.multiples[c], DEGREE);
}

void fingerprint(const FingerprintTables *tables, const uint8_t *data, size_t bytes, uint8_t *out)
{
    const uint8_t *powers[ROW_BYTES];
    for (int i = 0; i < ROW_BYTES; i++)
        powers[i] = tables->powers[i];
    if (bytes <= ROW_BYTES) {
        weigh(data, powers, bytes, out);
        return;
    }
    _Alignas(64) uint8_t planes[2][DEGREE][ROW_BYTES], last[ROW_BYTES] = {0};
    size_t whole_rows = bytes / ROW_BYTES, rest = bytes % ROW_BYTES;
    size_t row_count = whole_rows + (rest > 0);
    memcpy(last, data + bytes - rest, rest);

    /* Horner's rule over blocks, from the last: the planes so far are sixteen more sources. */
    size_t block_count = (row_count + BLOCK_ROWS - 1) / BLOCK_ROWS;
    for (size_t block = block_count; block-- > 0;) {
        const uint8_t *sources[DEGREE + BLOCK_ROWS];
        uint8_t *targets[DEGREE];
        for (int c = 0; c < DEGREE; c++) {
            sources[c] = planes[(block + 1) % 2][c];
            targets[c] = planes[block % 2][c];
        }
        size_t first = block * BLOCK_ROWS, count = MIN(BLOCK_ROWS, row_count - first);
        for (size_t r = 0; r < count; r++)
            sources[DEGREE + r] = first + r < whole_rows ? data + (first + r) * ROW_BYTES : last;
        size_t skipped = block + 1 == block_count ? DEGREE : 0;
        path->multiply(&(Product){
            .matrix = (const uint8_t *)tables->matrix + skipped * DEGREE,
            .sources = sources + skipped,
            .source_count = DEGREE + count - skipped,
            .targets = targets,
            .target_count = DEGREE,
            .bytes = ROW_BYTES,
            .ahead_bytes = block ? -(size_t)BLOCK_BYTES : 0,
        });
    }
    memset(out, 0, DEGREE);
    for (int c = DEGREE; c-- > 0;) {
        uint8_t term[DEGREE];
        weigh(planes[0][c], powers, ROW_BYTES, term);
        times_x(out);
        xor_into(out, term, DEGREE);
    }
}

void fingerprint_fold(const uint8_t *point, const uint8_t *elements, size_t count, uint8_t *out)
{
    Multiplier by;
    multiplier_of(point, &by);
    memset(out, 0, DEGREE);
    while (count-- > 0) {
        xor_into(out, elements + count * DEGREE, DEGREE);
        weigh(out, by.sources, DEGREE, out);
    }
}
