/* Tables of GF(2^8) with polynomial 0x11d, and the list of paths that this processor runs. */
#include "kernel.h"

uint8_t gf_times[256][256];
_Alignas(32) uint8_t gf_nibbles[256][32];
const Path *usable_paths[MAX_PATHS + 1];
const Path *path;

static const Path *const built_paths[] = {
#if defined(__x86_64__)
    &gfni_path,
    &avx2_path,
#elif defined(__aarch64__)
    &neon_path,
#endif
    &portable_path,
};

static void field_init(void)
{
    for (int a = 1; a < 256; a++) {
        for (int b = 0; b < 256; b++) {
            int half = gf_times[a / 2][b];
            gf_times[a][b] = (uint8_t)(half << 1 ^ (half >> 7) * 0x11d ^ (a & 1) * b);
        }
        for (int nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[a][nibble] = gf_times[a][nibble];
            gf_nibbles[a][16 + nibble] = gf_times[a][nibble << 4];
        }
    }
}

void kernel_init(void)
{
    if (path)
        return;
    field_init();
    signature_init();
    size_t count = 0;
    for (size_t i = 0; i < sizeof built_paths / sizeof *built_paths; i++)
        if (!built_paths[i]->prepare || built_paths[i]->prepare())
            usable_paths[count++] = built_paths[i];
    path = usable_paths[0];
}

void xor_into(uint8_t *target, const uint8_t *source, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        target[i] ^= source[i];
}
