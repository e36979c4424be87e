/* Litwin and Schwarz's 8-symbol signature over GF(2^16) = GF(2^8)[a] / (a^2 + a + 34).
 *
 * a^257 = 34 lies in the code's field. So with the data cut into rows of 257 symbols, each
 * component's sum over the rows needs only bytewise products: an ordinary matrix product with
 * eight targets, the planes. Only one row per component is left for GF(2^16) arithmetic. */
#include "kernel.h"

#define NORM 34
#define ORDER 65535
#define ROW_BYTES SIGNATURE_ROW_BYTES
#define ROW_PERIOD 255
#define PLANE_ROOM 576
/* A block is walked column by column, so it has to stay in the first-level cache. */
#define BLOCK_ROWS 32
#define ROW_UNITS (ROW_BYTES / UNIT_BYTES)
#define FEWEST_UNITS 6

static uint16_t powers[ORDER], logarithms[ORDER + 1];
/* Products of a symbol's low and high byte with a^(component + 1). */
static uint16_t advance_tables[COMPONENTS][2][256];
static uint8_t row_factors[ROW_PERIOD + BLOCK_ROWS][COMPONENTS];
static uint8_t unit_factors[COMPONENTS][2 * ROW_UNITS];

static uint16_t shifted(uint16_t symbol, uint32_t exponent)
{
    return symbol ? powers[(logarithms[symbol] + exponent) % ORDER] : 0;
}

static inline uint16_t advanced(int component, uint16_t symbol)
{
    return advance_tables[component][0][symbol & 255] ^ advance_tables[component][1][symbol >> 8];
}

static inline uint16_t scaled(uint16_t symbol, uint8_t byte)
{
    return (uint16_t)(gf_times[symbol & 255][byte] | gf_times[symbol >> 8][byte] << 8);
}

static inline uint16_t symbol_at(const uint8_t *at) { return (uint16_t)(at[0] | at[1] << 8); }

static inline void put_symbol(uint8_t *at, uint16_t symbol)
{
    at[0] = (uint8_t)symbol;
    at[1] = (uint8_t)(symbol >> 8);
}

void signature_init(void)
{
    uint8_t low = 1, high = 0;
    for (uint32_t exponent = 0; exponent < ORDER; exponent++) {
        powers[exponent] = (uint16_t)(low | high << 8);
        logarithms[powers[exponent]] = (uint16_t)exponent;
        uint8_t carried = gf_times[NORM][high];
        high ^= low;
        low = carried;
    }
    for (uint32_t j = 0; j < COMPONENTS; j++) {
        for (uint16_t byte = 0; byte < 256; byte++) {
            advance_tables[j][0][byte] = shifted(byte, j + 1);
            advance_tables[j][1][byte] = shifted((uint16_t)(byte << 8), j + 1);
        }
        for (uint32_t row = 0; row < ROW_PERIOD + BLOCK_ROWS; row++)
            row_factors[row][j] = (uint8_t)shifted(1, 257 * row * (j + 1));
        for (uint32_t unit = 0; unit < ROW_UNITS; unit++)
            put_symbol(unit_factors[j] + 2 * unit, shifted(1, UNIT_BYTES / 2 * unit * (j + 1)));
    }
}

uint16_t signature_weight(int component, size_t offset)
{
    return shifted(1, (uint32_t)(offset / 2 % ORDER * (size_t)(component + 1) + offset % 2));
}

void sign_row_by_tables(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out)
{
    uint16_t sums[COMPONENTS];
    for (int j = 0; j < COMPONENTS; j++)
        sums[j] = bytes % 2 ? planes[j * step + bytes - 1] : 0;
    for (size_t i = bytes / 2; i-- > 0;)
        for (int j = 0; j < COMPONENTS; j++)
            sums[j] = advanced(j, sums[j]) ^ symbol_at(planes + j * step + 2 * i);
    for (int j = 0; j < COMPONENTS; j++)
        put_symbol(out + 2 * j, sums[j]);
}

/* A weight is low + high * a. So two bytewise products sum a row's units, and one unit is left. */
void sign_row_by_products(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out)
{
    size_t count = bytes / UNIT_BYTES, whole_bytes = count * UNIT_BYTES;
    if (count < FEWEST_UNITS) {
        sign_row_by_tables(planes, step, bytes, out);
        return;
    }
    uint8_t left[COMPONENTS][UNIT_BYTES], high[UNIT_BYTES], tail[SIGNATURE_BYTES];
    for (int j = 0; j < COMPONENTS; j++) {
        const uint8_t *units[ROW_UNITS];
        for (size_t u = 0; u < count; u++)
            units[u] = planes + j * step + u * UNIT_BYTES;
        path->multiply(&(Product){
            .matrix = unit_factors[j],
            .sources = units,
            .source_count = count,
            .targets = (uint8_t *[]){left[j], high},
            .target_count = 2,
            .bytes = UNIT_BYTES,
        });
        for (size_t i = 0; i < UNIT_BYTES; i += 2)
            put_symbol(left[j] + i, symbol_at(left[j] + i) ^ advanced(0, symbol_at(high + i)));
    }
    sign_row_by_tables((const uint8_t *)left, UNIT_BYTES, UNIT_BYTES, out);
    sign_row_by_tables(planes + whole_bytes, step, bytes - whole_bytes, tail);
    signature_add(out, tail, whole_bytes / 2);
}

static void sign_by_rows(const uint8_t *data, size_t bytes, uint8_t *out)
{
    if (bytes <= ROW_BYTES) {
        path->sign_row(data, 0, bytes, out);
        return;
    }
    _Alignas(64) uint8_t planes[COMPONENTS * PLANE_ROOM], last[ROW_BYTES];
    uint8_t *targets[COMPONENTS];
    for (int j = 0; j < COMPONENTS; j++)
        targets[j] = planes + j * PLANE_ROOM;
    size_t whole_rows = bytes / ROW_BYTES, rest = bytes % ROW_BYTES;
    size_t row_count = whole_rows + (rest > 0);
    memcpy(last, data + bytes - rest, rest);
    memset(last + rest, 0, ROW_BYTES - rest);

    for (size_t first = 0; first < row_count; first += BLOCK_ROWS) {
        const uint8_t *rows[BLOCK_ROWS];
        size_t count = MIN(BLOCK_ROWS, row_count - first);
        for (size_t r = 0; r < count; r++)
            rows[r] = first + r < whole_rows ? data + (first + r) * ROW_BYTES : last;
        path->multiply(&(Product){
            .matrix = (const uint8_t *)row_factors + first % ROW_PERIOD * COMPONENTS,
            .sources = rows,
            .source_count = count,
            .targets = targets,
            .target_count = COMPONENTS,
            .bytes = ROW_BYTES,
            .accumulate = first > 0,
            /* Also past the end, where the next cell usually lies. */
            .ahead_bytes = count * ROW_BYTES,
        });
    }
    path->sign_row(planes, PLANE_ROOM, ROW_BYTES, out);
}

void signature(const uint8_t *data, size_t bytes, uint8_t *out)
{
    if (!path->shorten || bytes < 2 * SHORTEN_REACH_BYTES) {
        sign_by_rows(data, bytes, out);
        return;
    }
    _Alignas(64) uint8_t rest[SHORTEN_REACH_BYTES + SHORTEN_STEP_BYTES];
    uint8_t part[SIGNATURE_BYTES];
    size_t rest_bytes = SHORTEN_REACH_BYTES + bytes % SHORTEN_STEP_BYTES;
    size_t start = bytes - rest_bytes;
    memcpy(rest, data + start, rest_bytes);
    path->shorten(data, start, rest);
    sign_by_rows(rest, rest_bytes, part);
    memset(out, 0, SIGNATURE_BYTES);
    signature_add(out, part, start / 2);
}

void signature_add(uint8_t *total, const uint8_t *part, uint64_t symbols)
{
    uint32_t exponent = (uint32_t)(symbols % ORDER);
    for (uint32_t j = 0; j < COMPONENTS; j++) {
        uint16_t moved = shifted(symbol_at(part + 2 * j), exponent * (j + 1));
        put_symbol(total + 2 * j, symbol_at(total + 2 * j) ^ moved);
    }
}

typedef struct {
    const uint8_t *data;
    size_t window;
    uint16_t leaving[COMPONENTS][2]; /* The weights of the two bytes just past a window. */
} Scan;

/* A component of the window at `offset`, from that of the window one symbol later. */
static inline uint16_t rolled(const Scan *scan, int component, uint16_t later, size_t offset)
{
    const uint8_t *start = scan->data + offset, *end = start + scan->window;
    const uint16_t *leaving = scan->leaving[component];
    return advanced(component, later) ^ symbol_at(start) ^ scaled(leaving[0], end[0]) ^
           scaled(leaving[1], end[1]);
}

/* Moves a whole signature back by rolling or afresh, whichever is less work. */
static void move_back(const Scan *scan, uint8_t *whole, size_t from, size_t to)
{
    if (from - to > scan->window / 16) {
        signature(scan->data + to, scan->window, whole);
        return;
    }
    for (; from > to; from -= 2)
        for (int j = 0; j < COMPONENTS; j++)
            put_symbol(whole + 2 * j, rolled(scan, j, symbol_at(whole + 2 * j), from - 2));
}

/* Only the first component rolls at every offset. The others catch up where it matches, so the
 * time stays linear even if every window does. Even and odd offsets are separate chains. */
void signature_scan(const uint8_t *data, size_t bytes, size_t window, const uint8_t *wanted,
                    uint8_t *marks)
{
    Scan scan = {.data = data, .window = window};
    for (int j = 0; j < COMPONENTS; j++)
        for (size_t i = 0; i < 2; i++)
            scan.leaving[j][i] = signature_weight(j, window + i);
    uint8_t whole[2][SIGNATURE_BYTES];
    size_t whole_offset[2] = {0}, count = bytes - window + 1;
    uint16_t first[2] = {0};
    memset(marks, 0, count);
    for (size_t offset = count; offset-- > 0;) {
        size_t chain = offset % 2;
        if (offset + 2 < count) {
            first[chain] = rolled(&scan, 0, first[chain], offset);
        } else {
            signature(data + offset, window, whole[chain]);
            whole_offset[chain] = offset;
            first[chain] = symbol_at(whole[chain]);
        }
        if (first[chain] == symbol_at(wanted)) {
            move_back(&scan, whole[chain], whole_offset[chain], offset);
            whole_offset[chain] = offset;
            marks[offset] = memcmp(whole[chain], wanted, SIGNATURE_BYTES) == 0;
        }
    }
}
