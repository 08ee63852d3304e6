/* Any processor. The sums stay whole, as 16-bit entries, since there is no shuffle to serve. */
#include "kernels.h"

typedef float vec __attribute__((vector_size(16)));
typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));
enum { LANES = 4, ACCUMULATORS = 8 };

#define EACH_LANE(value)                                                                           \
    vec result = {0};                                                                              \
    UNROLLED_FOR (int i = 0; i < LANES; i++) result[i] = value;                                    \
    return result

SQ_INLINE vec splat(float x) { return (vec){x, x, x, x}; }
SQ_INLINE vec larger(vec a, vec b) { EACH_LANE(a[i] > b[i] ? a[i] : b[i]); }
SQ_INLINE vec smaller(vec a, vec b) { EACH_LANE(a[i] < b[i] ? a[i] : b[i]); }
SQ_INLINE ivec lesser(ivec a, ivec b) { return b ^ ((a ^ b) & (a < b)); }
static vec load_halves(const sq_half *x) { EACH_LANE(from_half(x[i])); }
SQ_INLINE vec load_bfloats(const uint16_t *x) { EACH_LANE(from_bfloat(x[i])); }
SQ_INLINE void store_halves(sq_half *y, vec v) {
    for (int i = 0; i < LANES; i++) y[i] = to_half(v[i]);
}
SQ_INLINE vec swap_lanes(vec v, int distance) { EACH_LANE(v[i ^ distance]); }
SQ_INLINE vec sums_of(const vec *v) { EACH_LANE((v[i][0] + v[i][1]) + (v[i][2] + v[i][3])); }

#include "vector_ops.h"

enum { INTERLEAVE = 2, CODE_ACCUMULATORS = 4 };
typedef const int8_t *code_lanes;
typedef ivec code_sums;

SQ_INLINE code_lanes load_codes(const int8_t *at) { return at; }
SQ_INLINE void store_weights(int16_t *weights, uvec words) {
    for (int i = 0; i < LANES; i++) weights[i] = (int16_t)words[i];
}
SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    UNROLLED_FOR (int i = 0; i < LANES; i++)
        sums[i] += codes[2 * i] * weights[0] + codes[2 * i + 1] * weights[1];
    return sums;
}
SQ_INLINE ivec total_of(code_sums sums) { return sums; }

#include "page_ops.h"

enum { SUM_LIMIT = 32000 };

typedef struct {
    _Alignas(64) int16_t entries[GROUP_COLUMNS / 4][16];
    float step;
} sum_table;

static int tabulate(const float *x, int columns, precision wanted, void *to, void *remainder) {
    sum_table *table = to;
    float peak = 0, poison = 0;
    for (int i = 0; i < columns; i += 4) {
        float size = sum_of(magnitude(load(x + i)));
        peak = greater(peak, size);
        poison += size * 0.0f;
    }
    table->step = peak / SUM_LIMIT + poison; /* NaN if any input is not finite */
    if (!(table->step > 1e-36f)) {
        memset(table->entries, 0, sizeof table->entries);
        return 0;
    }
    const float inverse = 1 / table->step;
    for (int nibble = 0; nibble < columns / 4; nibble++, x += 4)
        UNROLLED_FOR (int signs = 0; signs < 16; signs++) {
            float sum = 0;
            UNROLLED_FOR (int k = 0; k < 4; k++) sum += signs >> k & 1 ? x[k] : -x[k];
            table->entries[nibble][signs] = (int16_t)((int)(sum * inverse + 32768.5f) - 32768);
        }
    (void)wanted;
    (void)remainder;
    return 0;
}

static void multiply(const pair_product *p) {
    for (const lookup *each = p->lookups; each < p->lookups + p->count; each++) {
        const sum_table *table = each->table;
        for (int row = 0; row < PAIR; row += 8) {
            const uint8_t *signs = (row < TILE ? p->a : p->b) + row % TILE;
            int32_t totals[8] = {0};
            for (int byte = 0; byte < p->column_bytes; byte++, signs += TILE)
                UNROLLED_FOR (int k = 0; k < 8; k++)
                    totals[k] += table->entries[2 * byte][signs[k] & 15] +
                                 table->entries[2 * byte + 1][signs[k] >> 4];
            for (int k = 0; k < 8; k++)
                each->sums[p->first_sum + row + k] += p->weight * table->step * (float)totals[k];
        }
    }
}

const kernels sq_portable = KERNELS("portable");
