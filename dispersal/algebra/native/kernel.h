/* Arithmetic over buffers, free of Python. docs/algebra.md defines every result. */
#ifndef STREWFS_KERNEL_H
#define STREWFS_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* paths.c: the code's field, and the choice among the processors' loops. */

/* targets[t] = sum over s of matrix[s * target_count + t] * sources[s].
 * Every bulk operation can be this one, so a new processor needs only this loop. */
typedef struct {
    const uint8_t *matrix;
    const uint8_t *const *sources;
    size_t source_count;
    uint8_t *const *targets; /* None may overlap a source. */
    size_t target_count;
    size_t bytes;
    bool accumulate;    /* Add to what the targets hold. */
    size_t ahead_bytes; /* If not 0, prefetch this far beyond each source. */
} Product;

typedef struct {
    const char *name;
    bool (*prepare)(void); /* False if this processor cannot run the path. */
    void (*multiply)(const Product *product);
    /* Component j of `out` is that of the `bytes` (at most a row) at planes + j * step. */
    void (*sign_row)(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out);
    /* See shorten.h. NULL where products cost no more than it does. */
    void (*shorten)(const uint8_t *data, size_t bytes, uint8_t *rest);
} Path;

#define MAX_PATHS 3
extern const Path gfni_path, avx2_path, neon_path, portable_path;
extern const Path *usable_paths[MAX_PATHS + 1]; /* Fastest first, then NULL. */
extern const Path *path;

extern uint8_t gf_times[256][256];
extern uint8_t gf_nibbles[256][32]; /* Products with 0..15, then with 0x00..0xf0. */

void kernel_init(void);
void xor_into(uint8_t *target, const uint8_t *source, size_t bytes);

/* signature.c */

#define COMPONENTS 8
#define SIGNATURE_BYTES (2 * COMPONENTS)
#define SIGNATURE_ROW_BYTES (2 * 257)
#define UNIT_BYTES 32
#define SHORTEN_STEP_BYTES (8 * UNIT_BYTES)
/* The farthest tap, rounded up to whole steps. */
#define SHORTEN_REACH_BYTES (176 * UNIT_BYTES)

void signature_init(void);
void signature(const uint8_t *data, size_t bytes, uint8_t *out);
void sign_row_by_tables(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out);
void sign_row_by_products(const uint8_t *planes, size_t step, size_t bytes, uint8_t *out);
/* What a byte of value 1 at `offset` adds to a component. */
uint16_t signature_weight(int component, size_t offset);
/* Adds the signature of `part`'s data, moved `symbols` further, to `total`. */
void signature_add(uint8_t *total, const uint8_t *part, uint64_t symbols);
/* Sets marks[i] to 1 where the window at data + i has the signature. 0 < window <= bytes. */
void signature_scan(const uint8_t *data, size_t bytes, size_t window, const uint8_t *wanted,
                    uint8_t *marks);

/* fingerprint.c */

#define FINGERPRINT_BYTES 16
#define FINGERPRINT_ROW_BYTES 128
#define FINGERPRINT_BLOCK_ROWS 256
/* Elements that serve as sources are padded to a whole AVX2 vector. */
#define ELEMENT_ROOM 32

/* Powers of one point s. The same bytes on every path. */
typedef struct {
    uint8_t powers[FINGERPRINT_ROW_BYTES][ELEMENT_ROOM];
    /* Multiplication by s^(bytes in a block), then s^(offset of each row of a block). */
    uint8_t matrix[FINGERPRINT_BYTES + FINGERPRINT_BLOCK_ROWS][FINGERPRINT_BYTES];
} FingerprintTables;

void fingerprint_tables(const uint8_t *point, FingerprintTables *tables);
void fingerprint(const FingerprintTables *tables, const uint8_t *data, size_t bytes, uint8_t *out);
void fingerprint_fold(const uint8_t *point, const uint8_t *elements, size_t count, uint8_t *out);

#endif
