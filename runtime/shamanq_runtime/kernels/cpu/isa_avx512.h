/* What the two AVX-512 files share. */

typedef __m512 vec;
typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));
typedef uint8_t bvec __attribute__((vector_size(64)));
typedef uint16_t wvec __attribute__((vector_size(64)));
enum { LANES = 16, ACCUMULATORS = 16 };

SQ_INLINE vec splat(float x) { return _mm512_set1_ps(x); }
SQ_INLINE vec larger(vec a, vec b) { return _mm512_max_ps(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return _mm512_min_ps(a, b); }
SQ_INLINE ivec lesser(ivec a, ivec b) { return (ivec)_mm512_min_epi32((__m512i)a, (__m512i)b); }
SQ_INLINE __m256i load_32_bytes(const void *at) { return _mm256_loadu_si256(at); }
SQ_INLINE vec load_halves(const sq_half *x) { return _mm512_cvtph_ps(load_32_bytes(x)); }
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return (vec)_mm512_slli_epi32(_mm512_cvtepu16_epi32(load_32_bytes(x)), 16);
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    _mm256_storeu_si256((void *)y, _mm512_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}

#include "vector_ops.h"

SQ_INLINE __m512i each_4_bytes(const void *at) {
    return _mm512_broadcastd_epi32(_mm_loadu_si32(at));
}
SQ_INLINE bvec each_16_bytes(const void *at) {
    return (bvec)_mm512_broadcast_i32x4(_mm_loadu_si128(at));
}
SQ_INLINE bvec shuffle_bytes(bvec table, bvec indices) {
    return (bvec)_mm512_shuffle_epi8((__m512i)table, (__m512i)indices);
}

enum { INTERLEAVE = 2, CODE_ACCUMULATORS = 16 };
typedef __m512i code_lanes;
typedef ivec code_sums;

SQ_INLINE code_lanes load_codes(const int8_t *at) {
    return _mm512_cvtepi8_epi16(load_32_bytes(at));
}
SQ_INLINE void store_weights(int16_t *weights, uvec words) {
    _mm256_storeu_si256((void *)weights, _mm512_cvtepi32_epi16((__m512i)words));
}
SQ_INLINE ivec total_of(code_sums sums) { return sums; }
