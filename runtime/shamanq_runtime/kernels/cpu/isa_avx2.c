/* AVX2 with FMA and F16C. One vector holds a column byte of one tile: 256 signs. */
#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,f16c")
#endif

typedef __m256 vec;
enum { LANES = 8, ACCUMULATORS = 8 };

SQ_INLINE vec splat(float x) { return _mm256_set1_ps(x); }
SQ_INLINE vec larger(vec a, vec b) { return _mm256_max_ps(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return _mm256_min_ps(a, b); }
SQ_INLINE __m128i load_16_bytes(const void *at) { return _mm_loadu_si128(at); }
SQ_INLINE vec load_halves(const sq_half *x) { return _mm256_cvtph_ps(load_16_bytes(x)); }
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return (vec)_mm256_slli_epi32(_mm256_cvtepu16_epi32(load_16_bytes(x)), 16);
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    _mm_storeu_si128((void *)y, _mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}

#include "vector_ops.h"

static float tabulate(const float *x, int column_bytes, uint8_t *entries) {
    float inverse, step = step_for(x, column_bytes, &inverse);
    const vec plus = splat(inverse), minus = -plus;
    const vec signs[3] = {_mm256_blend_ps(minus, plus, 0xaa), _mm256_blend_ps(minus, plus, 0xcc),
                          _mm256_blend_ps(minus, plus, 0xf0)};
    const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    for (int nibble = 0; nibble < 2 * column_bytes; nibble++, x += 4, entries += ENTRY_BYTES / 2) {
        vec three = splat(SUM_OFFSET), last = splat(x[3]);
        UNROLLED_FOR (int k = 0; k < 3; k++) three += signs[k] * splat(x[k]);
        __m256i sums = _mm256_packus_epi32(_mm256_cvtps_epi32(_mm256_fmadd_ps(minus, last, three)),
                                           _mm256_cvtps_epi32(_mm256_fmadd_ps(plus, last, three)));
        __m256i planes =
            _mm256_packus_epi16(sums & _mm256_set1_epi16(127), _mm256_srli_epi16(sums, 7));
        _mm256_storeu_si256((void *)entries, _mm256_permutevar8x32_epi32(planes, order));
    }
    return step;
}

/* As in isa_avx512.c: `odd` sums the upper bytes alone, which separates them from `words` later. */
typedef struct {
    __m256i words, odd;
} byte_sums;

SQ_INLINE void add_plane(byte_sums *sums, const uint8_t *entries, __m256i first, __m256i second) {
    __m256i of_first = _mm256_broadcastsi128_si256(load_16_bytes(entries));
    __m256i of_second = _mm256_broadcastsi128_si256(load_16_bytes(entries + 32));
    __m256i bytes = _mm256_add_epi8(_mm256_shuffle_epi8(of_first, first),
                                    _mm256_shuffle_epi8(of_second, second));
    sums->words = _mm256_add_epi16(sums->words, bytes);
    sums->odd = _mm256_add_epi16(sums->odd, _mm256_srli_epi16(bytes, 8));
    __asm__("" : "+x"(sums->words), "+x"(sums->odd));
}

SQ_INLINE void add_group(float *sums, byte_sums low, byte_sums high, int bytes, float step) {
    const __m256i offset = _mm256_set1_epi16((short)(2 * bytes * (SUM_OFFSET >> 7)));
    const __m256i weights = _mm256_set1_epi32(128 << 16 | 1);
    __m256i low_even = _mm256_sub_epi16(low.words, _mm256_slli_epi16(low.odd, 8));
    __m256i high_even = _mm256_sub_epi16(high.words, _mm256_slli_epi16(high.odd, 8));
    high_even = _mm256_sub_epi16(high_even, offset);
    __m256i high_odd = _mm256_sub_epi16(high.odd, offset);
    __m256i pairs[4] = {
        _mm256_unpacklo_epi16(low_even, high_even), _mm256_unpackhi_epi16(low_even, high_even),
        _mm256_unpacklo_epi16(low.odd, high_odd), _mm256_unpackhi_epi16(low.odd, high_odd)};
    UNROLLED_FOR (int part = 0; part < 4; part++, sums += LANES)
        store(sums,
              load(sums) + step * _mm256_cvtepi32_ps(_mm256_madd_epi16(pairs[part], weights)));
}

/* In each 128-bit lane, totals hold rows 0 2 4 6, 8 10 12 14, 1 3 5 7 and 9 11 13 15. */
SQ_INLINE void add_in_row_order(float *sums, const float *totals) {
    UNROLLED_FOR (int half = 0; half < 2; half++, sums += 8, totals += 8) {
        vec early = _mm256_unpacklo_ps(load(totals), load(totals + 16));
        vec late = _mm256_unpackhi_ps(load(totals), load(totals + 16));
        store(sums, load(sums) + _mm256_permute2f128_ps(early, late, 0x20));
        store(sums + 16, load(sums + 16) + _mm256_permute2f128_ps(early, late, 0x31));
    }
}

/* Two jobs at once: two tiles against one token's tables, or one tile against two tokens'. */
SQ_INLINE void multiply_two(const uint8_t *a, const uint8_t *b, const sum_tables *tables, int token,
                            const int two_tokens, float weight, float *sums_a, float *sums_b) {
    const size_t stride = (size_t)tables->column_bytes * ENTRY_BYTES;
    const uint8_t *entries = tables->entries + token * stride;
    const float *steps = tables->steps + token * tables->groups;
    const __m256i nibble = _mm256_set1_epi8(15);
    float totals[2][TILE] = {0};
    for (int group = 0; group < tables->groups; group++) {
        int bytes = min_int(GROUP_BYTES, tables->column_bytes - group * GROUP_BYTES);
        byte_sums low[2], high[2];
        low[0] = low[1] = high[0] = high[1] =
            (byte_sums){_mm256_setzero_si256(), _mm256_setzero_si256()};
        for (int byte = 0; byte < bytes; byte += 2) {
            prefetch(a, PREFETCH_BYTES);
            if (!two_tokens) prefetch(b, PREFETCH_BYTES);
            UNROLLED_FOR (int k = 0; k < 2; k++, a += TILE, b += TILE, entries += ENTRY_BYTES)
                UNROLLED_FOR (int job = 0; job < 2; job++) {
                    __m256i signs = _mm256_loadu_si256((const void *)(job && !two_tokens ? b : a));
                    __m256i first = signs & nibble, second = _mm256_srli_epi16(signs, 4) & nibble;
                    const uint8_t *own = entries + (job && two_tokens ? stride : 0);
                    add_plane(&low[job], own, first, second);
                    add_plane(&high[job], own + 16, first, second);
                }
        }
        UNROLLED_FOR (int job = 0; job < 2; job++)
            add_group(totals[job], low[job], high[job], bytes,
                      weight * steps[group + (job && two_tokens ? tables->groups : 0)]);
    }
    add_in_row_order(sums_a, totals[0]);
    add_in_row_order(sums_b, totals[1]);
}

static void multiply(const uint8_t *a, const uint8_t *b, const sum_tables *tables, float weight,
                     float (*sums)[2 * TILE]) {
    int t = 0;
    for (; t + 2 <= tables->tokens; t += 2) {
        multiply_two(a, a, tables, t, 1, weight, sums[t], sums[t + 1]);
        multiply_two(b, b, tables, t, 1, weight, sums[t] + TILE, sums[t + 1] + TILE);
    }
    if (t < tables->tokens) multiply_two(a, b, tables, t, 0, weight, sums[t], sums[t] + TILE);
}

const kernels sq_avx2 = KERNELS("avx2");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
