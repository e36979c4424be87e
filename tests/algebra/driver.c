/* Runs the kernel without Python, for a processor that has none at hand.
 * Usage: driver PATH LENGTH...; prints its results for the bytes on stdin. */
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

#define SOURCES 5
#define MAX_TARGETS 11

static uint8_t input[1 << 18], outputs[MAX_TARGETS][sizeof input];
static FingerprintTables tables;

static void print_results(size_t bytes)
{
    const uint8_t *sources[SOURCES];
    uint8_t *targets[MAX_TARGETS], out[16];
    for (size_t s = 0; s < SOURCES; s++)
        sources[s] = input + 1 + s * 7;
    for (size_t t = 0; t < MAX_TARGETS; t++)
        targets[t] = outputs[t] + t;
    for (size_t count = 1; count <= MAX_TARGETS; count++) {
        path->multiply(&(Product){input, sources, SOURCES, targets, count, bytes, false, 0});
        for (size_t t = 0; t < count; t++)
            fwrite(targets[t], 1, bytes, stdout);
    }
    signature(sources[0], bytes, out);
    fwrite(out, 1, sizeof out, stdout);
    fingerprint(&tables, sources[0], bytes, out);
    fwrite(out, 1, sizeof out, stdout);
    fingerprint_fold(input, sources[0], bytes % 9, out);
    fwrite(out, 1, sizeof out, stdout);
}

int main(int count, char **arguments)
{
    kernel_init();
    if (strcmp(path->name, arguments[1]) || fread(input, 1, sizeof input, stdin) != sizeof input)
        return 1;
    fingerprint_tables(input, &tables);
    for (int i = 2; i < count; i++)
        print_results((size_t)atol(arguments[i]));
    return 0;
}
