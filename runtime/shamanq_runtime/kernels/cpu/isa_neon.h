/* What the two NEON files share. Two vectors hold a column byte of one tile. */

typedef float32x4_t vec;
typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));
typedef uint8x16_t bvec;
typedef uint16_t wvec __attribute__((vector_size(16)));
enum { LANES = 4, ACCUMULATORS = 16 };

SQ_INLINE vec splat(float x) { return vdupq_n_f32(x); }
SQ_INLINE vec larger(vec a, vec b) { return vmaxq_f32(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return vminq_f32(a, b); }
SQ_INLINE ivec lesser(ivec a, ivec b) { return (ivec)vminq_s32((int32x4_t)a, (int32x4_t)b); }
SQ_INLINE vec load_halves(const sq_half *x) {
    return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(x)));
}
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return vreinterpretq_f32_u32(vshll_n_u16(vld1_u16(x), 16));
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    vst1_u16(y, vreinterpret_u16_f16(vcvt_f16_f32(v)));
}
SQ_INLINE vec swap_lanes(vec v, int distance) {
    return distance == 2 ? vextq_f32(v, v, 2) : vrev64q_f32(v);
}
SQ_INLINE vec sums_of(const vec *v) {
    return vpaddq_f32(vpaddq_f32(v[0], v[1]), vpaddq_f32(v[2], v[3]));
}

#include "vector_ops.h"

enum { UNIT_COLUMNS = 8, PART_COLUMNS = 256, MULTIPLIER_BYTES = 1, MOST_MULTIPLIER = 127 };

SQ_INLINE bvec each_16_bytes(const void *at) { return vld1q_u8(at); }
SQ_INLINE bvec shuffle_bytes(bvec table, bvec indices) { return vqtbl1q_u8(table, indices); }
SQ_INLINE vec unit_magnitudes(const float *x, int column) {
    return magnitude(load(x + column)) + magnitude(load(x + (column ^ 4)));
}
SQ_INLINE void store_multipliers(uint8_t *to, bvec lanes) { *to = lanes[0]; }

#include "sum_tables.h"

enum { STEP_BYTES = 1, INDICES = 8, MOST_LOOKUPS = 2 };

typedef struct {
    int16x8_t rows[8];
} pair_totals;

SQ_INLINE void unpack_indices(bvec *indices, const uint8_t *a, const uint8_t *b) {
    UNROLLED_FOR (int part = 0; part < 4; part++) {
        bvec signs = vld1q_u8((part < 2 ? a : b) + part % 2 * 16);
        indices[2 * part] = signs & 15;
        indices[2 * part + 1] = signs >> 4;
    }
}

SQ_INLINE void add_step(pair_totals *totals, const sum_table *table, size_t byte,
                        const bvec *indices) {
    bvec first = vld1q_u8(table->entries[2 * byte]),
         second = vld1q_u8(table->entries[2 * byte + 1]);
    int8x16_t multiplier = vreinterpretq_s8_u8(vld1q_dup_u8(table->multipliers[byte]));
    UNROLLED_FOR (int part = 0; part < 4; part++) {
        int8x16_t both = vreinterpretq_s8_u8(shuffle_bytes(first, indices[2 * part]) +
                                             shuffle_bytes(second, indices[2 * part + 1]));
        int16x8_t *rows = totals->rows + 2 * part;
        rows[0] = vmlal_s8(rows[0], vget_low_s8(both), vget_low_s8(multiplier));
        rows[1] = vmlal_high_s8(rows[1], both, multiplier);
    }
}

SQ_INLINE void add_totals(float *sums, const pair_totals *totals, float step) {
    UNROLLED_FOR (int part = 0; part < 8; part++, sums += 2 * LANES) {
        int16x8_t rows = totals->rows[part];
        store(sums, load(sums) + step * vcvtq_f32_s32(vmovl_s16(vget_low_s16(rows))));
        store(sums + LANES, load(sums + LANES) + step * vcvtq_f32_s32(vmovl_high_s16(rows)));
    }
}

#include "sign_lookups.h"
