/* Any processor. The sums stay whole, as 16-bit entries, since there is no shuffle to serve. */
#include "kernels.h"

typedef float vec __attribute__((vector_size(16)));
enum { LANES = 4, ACCUMULATORS = 8 };

#define EACH_LANE(value)                                                                           \
    vec result;                                                                                    \
    UNROLLED_FOR (int i = 0; i < LANES; i++) result[i] = value;                                    \
    return result

SQ_INLINE vec splat(float x) { return (vec){x, x, x, x}; }
SQ_INLINE vec larger(vec a, vec b) { EACH_LANE(a[i] > b[i] ? a[i] : b[i]); }
SQ_INLINE vec smaller(vec a, vec b) { EACH_LANE(a[i] < b[i] ? a[i] : b[i]); }
static vec load_halves(const sq_half *x) { EACH_LANE(from_half(x[i])); }
SQ_INLINE vec load_bfloats(const uint16_t *x) { EACH_LANE(from_bfloat(x[i])); }
SQ_INLINE void store_halves(sq_half *y, vec v) {
    for (int i = 0; i < LANES; i++) y[i] = to_half(v[i]);
}

#include "vector_ops.h"

static float tabulate(const float *x, int column_bytes, uint8_t *entries) {
    float inverse, step = step_for(x, column_bytes, &inverse);
    int16_t *sums = (int16_t *)(void *)entries;
    if (inverse == 0) { /* also where an input is NaN, which no integer can hold */
        memset(entries, 0, (size_t)column_bytes * ENTRY_BYTES);
        return step;
    }
    for (int nibble = 0; nibble < 2 * column_bytes; nibble++, x += 4, sums += 16)
        UNROLLED_FOR (int signs = 0; signs < 16; signs++) {
            float sum = 0;
            UNROLLED_FOR (int k = 0; k < 4; k++) sum += signs >> k & 1 ? x[k] : -x[k];
            sums[signs] = (int16_t)((int)(sum * inverse + (SUM_OFFSET + 0.5f)) - SUM_OFFSET);
        }
    return step;
}

static void multiply(const uint8_t *a, const uint8_t *b, const sum_tables *tables, float weight,
                     float (*sums)[2 * TILE]) {
    const int16_t *entries = (const int16_t *)(const void *)tables->entries;
    for (int t = 0; t < tables->tokens; t++)
        for (int group = 0; group < tables->groups; group++) {
            int bytes = min_int(GROUP_BYTES, tables->column_bytes - group * GROUP_BYTES);
            float step = weight * tables->steps[t * tables->groups + group];
            for (int row = 0; row < 2 * TILE; row += 8) {
                const uint8_t *signs =
                    (row < TILE ? a : b) + group * GROUP_BYTES * TILE + row % TILE;
                int32_t totals[8] = {0};
                for (int byte = 0; byte < bytes; byte++, signs += TILE)
                    UNROLLED_FOR (int k = 0; k < 8; k++)
                        totals[k] += entries[32 * byte + (signs[k] & 15)] +
                                     entries[32 * byte + 16 + (signs[k] >> 4)];
                for (int k = 0; k < 8; k++) sums[t][row + k] += step * (float)totals[k];
            }
            entries += 32 * bytes;
        }
}

const kernels sq_portable = KERNELS("portable");
