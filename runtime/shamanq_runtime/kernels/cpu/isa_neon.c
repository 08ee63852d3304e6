/* NEON on 64-bit Arm. Two vectors hold a column byte of one tile. */
#include "kernels.h"

#ifdef __aarch64__
#include <arm_neon.h>

typedef float32x4_t vec;
enum { LANES = 4, ACCUMULATORS = 16 };

SQ_INLINE vec splat(float x) { return vdupq_n_f32(x); }
SQ_INLINE vec larger(vec a, vec b) { return vmaxq_f32(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return vminq_f32(a, b); }
SQ_INLINE vec load_halves(const sq_half *x) {
    return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(x)));
}
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return vreinterpretq_f32_u32(vshll_n_u16(vld1_u16(x), 16));
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    vst1_u16(y, vreinterpret_u16_f16(vcvt_f16_f32(v)));
}

#include "vector_ops.h"

SQ_INLINE uint16x8_t rounded(vec first, vec second) {
    return vmovn_high_u32(vmovn_u32(vcvtnq_u32_f32(first)), vcvtnq_u32_f32(second));
}

static float tabulate(const float *x, int column_bytes, uint8_t *entries) {
    float inverse, step = step_for(x, column_bytes, &inverse);
    const vec bit_0 = {-1, 1, -1, 1}, bit_1 = {-1, -1, 1, 1};
    for (int nibble = 0; nibble < 2 * column_bytes; nibble++, x += 4, entries += ENTRY_BYTES / 2) {
        vec four = load(x) * inverse;
        vec two =
            vfmaq_laneq_f32(vfmaq_laneq_f32(splat(SUM_OFFSET), bit_0, four, 0), bit_1, four, 1);
        vec below = two - four[2], above = two + four[2];
        uint16x8_t early = rounded(below - four[3], above - four[3]);
        uint16x8_t late = rounded(below + four[3], above + four[3]);
        vst1q_u8(entries, vandq_u8(vmovn_high_u16(vmovn_u16(early), late), vdupq_n_u8(127)));
        vst1q_u8(entries + 16, vshrn_high_n_u16(vshrn_n_u16(early, 7), late, 7));
    }
    return step;
}

SQ_INLINE void add_plane(uint16x8_t sums[2], uint8x16_t of_first, uint8x16_t of_second,
                         uint8x16_t signs) {
    uint8x16_t bytes = vaddq_u8(vqtbl1q_u8(of_first, vandq_u8(signs, vdupq_n_u8(15))),
                                vqtbl1q_u8(of_second, vshrq_n_u8(signs, 4)));
    sums[0] = vaddw_u8(sums[0], vget_low_u8(bytes));
    sums[1] = vaddw_high_u8(sums[1], bytes);
}

SQ_INLINE void add_joined(float *sums, uint16x4_t low, uint16x4_t high, int bytes, float step) {
    int32x4_t joined = vreinterpretq_s32_u32(vaddw_u16(vshll_n_u16(high, 7), low));
    store(sums, load(sums) + vcvtq_f32_s32(joined - 2 * bytes * SUM_OFFSET) * step);
}

static void multiply(const uint8_t *a, const uint8_t *b, const sum_tables *tables, float weight,
                     float (*sums)[2 * TILE]) {
    const uint8_t *entries = tables->entries;
    for (int t = 0; t < tables->tokens; t++)
        for (int group = 0; group < tables->groups; group++) {
            int bytes = min_int(GROUP_BYTES, tables->column_bytes - group * GROUP_BYTES);
            uint16x8_t low[8], high[8]; /* eight rows each */
            UNROLLED_FOR (int part = 0; part < 8; part++) low[part] = high[part] = vdupq_n_u16(0);
            for (int byte = 0; byte < bytes; byte++, entries += ENTRY_BYTES) {
                size_t at = ((size_t)group * GROUP_BYTES + byte) * TILE;
                prefetch(byte & 1 ? a : b, at + PREFETCH_BYTES);
                UNROLLED_FOR (int part = 0; part < 4; part++) {
                    uint8x16_t signs = vld1q_u8((part < 2 ? a : b) + at + part % 2 * 16);
                    add_plane(low + 2 * part, vld1q_u8(entries), vld1q_u8(entries + 32), signs);
                    add_plane(high + 2 * part, vld1q_u8(entries + 16), vld1q_u8(entries + 48),
                              signs);
                }
            }
            float step = weight * tables->steps[t * tables->groups + group];
            UNROLLED_FOR (int part = 0; part < 8; part++) {
                float *rows = sums[t] + 8 * part;
                add_joined(rows, vget_low_u16(low[part]), vget_low_u16(high[part]), bytes, step);
                add_joined(rows + 4, vget_high_u16(low[part]), vget_high_u16(high[part]), bytes,
                           step);
            }
        }
}

const kernels sq_neon = KERNELS("neon");
#endif
