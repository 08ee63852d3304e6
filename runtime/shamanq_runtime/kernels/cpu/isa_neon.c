/* NEON on any 64-bit Arm. */
#include "kernels.h"

#ifdef __aarch64__
#include <arm_neon.h>

#include "isa_neon.h"

enum { INTERLEAVE = 2, CODE_ACCUMULATORS = 8 };
typedef int16x8_t code_lanes;
typedef struct {
    int32x4_t early, late; /* neighbours are added at the end */
} code_sums;

SQ_INLINE code_lanes load_codes(const int8_t *at) { return vmovl_s8(vld1_s8(at)); }
SQ_INLINE void store_weights(int16_t *weights, uvec words) {
    vst1_s16(weights, vmovn_s32((int32x4_t)words));
}
SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    int32_t pair;
    memcpy(&pair, weights, sizeof pair);
    int16x8_t pairs = vreinterpretq_s16_s32(vdupq_n_s32(pair));
    return (code_sums){vmlal_s16(sums.early, vget_low_s16(codes), vget_low_s16(pairs)),
                       vmlal_high_s16(sums.late, codes, pairs)};
}
SQ_INLINE ivec total_of(code_sums sums) { return (ivec)vpaddq_s32(sums.early, sums.late); }

#include "page_ops.h"

const kernels sq_neon = KERNELS("neon");
#endif
