/* NEON with dot products of bytes, which serve attention. In the sign product, a lookup already
 * does more in an instruction than a dot product would. */
#include "kernels.h"

#ifdef __aarch64__
#include <arm_neon.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("dotprod"))), apply_to = function)
#else
#pragma GCC target("arch=armv8.2-a+dotprod")
#endif

#include "isa_neon.h"

enum { INTERLEAVE = 4, CODE_ACCUMULATORS = 8 };
typedef int8x16_t code_lanes;
typedef struct {
    int32x4_t low, high;
} code_sums;

SQ_INLINE code_lanes load_codes(const int8_t *at) { return vld1q_s8(at); }
/* Four signed low bytes, then the four high bytes that go with them. */
SQ_INLINE void store_weights(int16_t *weights, uvec words) {
    const uint8x8_t order = {0, 4, 8, 12, 1, 5, 9, 13};
    vst1_u8((uint8_t *)weights, vqtbl1_u8((bvec)((words + 128) ^ 128), order));
}
SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    int8x8_t bytes = vld1_s8((const int8_t *)weights);
    return (code_sums){vdotq_lane_s32(sums.low, codes, bytes, 0),
                       vdotq_lane_s32(sums.high, codes, bytes, 1)};
}
SQ_INLINE ivec total_of(code_sums sums) { return (ivec)vmlaq_n_s32(sums.low, sums.high, 256); }

#include "page_ops.h"

const kernels sq_neon_dotprod = KERNELS("neon-dotprod");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
