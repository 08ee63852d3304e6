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
SQ_INLINE vec swap_lanes(vec v, int distance) {
    const ivec lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return _mm512_permutexvar_ps((__m512i)(lane ^ distance), v);
}
SQ_INLINE vec sums_of(const vec *v) {
    const ivec even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    vec sums[LANES];
    UNROLLED_FOR (int i = 0; i < LANES; i++) sums[i] = v[i];
    UNROLLED_FOR (int count = LANES / 2; count; count /= 2)
        UNROLLED_FOR (int i = 0; i < count; i++)
            sums[i] = _mm512_permutex2var_ps(sums[2 * i], (__m512i)even, sums[2 * i + 1]) +
                      _mm512_permutex2var_ps(sums[2 * i], (__m512i)(even + 1), sums[2 * i + 1]);
    return sums[0];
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
