/* AVX-512 F and BW. One vector holds a column byte of two tiles: 512 signs. */
#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,fma,f16c")
#endif

typedef __m512 vec;
enum { LANES = 16, ACCUMULATORS = 16 };

SQ_INLINE vec splat(float x) { return _mm512_set1_ps(x); }
SQ_INLINE vec larger(vec a, vec b) { return _mm512_max_ps(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return _mm512_min_ps(a, b); }
SQ_INLINE __m256i load_32_bytes(const void *at) { return _mm256_loadu_si256(at); }
SQ_INLINE vec load_halves(const sq_half *x) { return _mm512_cvtph_ps(load_32_bytes(x)); }
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return (vec)_mm512_slli_epi32(_mm512_cvtepu16_epi32(load_32_bytes(x)), 16);
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    _mm256_storeu_si256((void *)y, _mm512_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}

#include "vector_ops.h"

static float tabulate(const float *x, int column_bytes, uint8_t *entries) {
    float inverse, step = step_for(x, column_bytes, &inverse);
    const __mmask16 has_bit[4] = {0xaaaa, 0xcccc, 0xf0f0, 0xff00};
    const __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 2, 6, 10, 14, 1, 5, 9, 13, 3, 7, 11, 15);
    vec signs[4];
    UNROLLED_FOR (int k = 0; k < 4; k++)
        signs[k] = _mm512_mask_blend_ps(has_bit[k], splat(-inverse), splat(inverse));
    for (int byte = 0; byte < column_bytes; byte++, x += 8, entries += ENTRY_BYTES) {
        vec first = splat(SUM_OFFSET), second = first;
        UNROLLED_FOR (int k = 0; k < 4; k++) {
            first += signs[k] * splat(x[k]);
            second += signs[k] * splat(x[4 + k]);
        }
        __m512i sums = _mm512_packus_epi32(_mm512_cvtps_epi32(first), _mm512_cvtps_epi32(second));
        __m512i planes =
            _mm512_packus_epi16(sums & _mm512_set1_epi16(127), _mm512_srli_epi16(sums, 7));
        _mm512_storeu_si512(entries, _mm512_permutexvar_epi32(order, planes));
    }
    return step;
}

/* Bytes are summed as 16-bit words. `odd` sums the upper bytes alone, which separates them later.
 */
typedef struct {
    __m512i words, odd;
} byte_sums;

SQ_INLINE void add_plane(byte_sums *sums, const uint8_t *entries, __m512i first, __m512i second) {
    __m512i of_first = _mm512_broadcast_i32x4(_mm_loadu_si128((const void *)entries));
    __m512i of_second = _mm512_broadcast_i32x4(_mm_loadu_si128((const void *)(entries + 32)));
    __m512i bytes = _mm512_add_epi8(_mm512_shuffle_epi8(of_first, first),
                                    _mm512_shuffle_epi8(of_second, second));
    sums->words = _mm512_add_epi16(sums->words, bytes);
    sums->odd = _mm512_add_epi16(sums->odd, _mm512_srli_epi16(bytes, 8));
    /* Without this, GCC copies each sum to another register on every turn of the loop. */
    __asm__("" : "+v"(sums->words), "+v"(sums->odd));
}

SQ_INLINE __m512i even_of(byte_sums sums) {
    return _mm512_sub_epi16(sums.words, _mm512_slli_epi16(sums.odd, 8));
}

SQ_INLINE void add_joined(vec totals[2], __m512i low, __m512i high, __m512i offset, vec step) {
    const __m512i weights = _mm512_set1_epi32(128 << 16 | 1);
    high = _mm512_sub_epi16(high, offset);
    totals[0] +=
        step * _mm512_cvtepi32_ps(_mm512_madd_epi16(_mm512_unpacklo_epi16(low, high), weights));
    totals[1] +=
        step * _mm512_cvtepi32_ps(_mm512_madd_epi16(_mm512_unpackhi_epi16(low, high), weights));
}

/* In each 128-bit lane, totals hold rows 0 2 4 6, 8 10 12 14, 1 3 5 7 and 9 11 13 15. */
SQ_INLINE void add_in_row_order(float *sums, const vec totals[4]) {
    __m512i pairs = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    UNROLLED_FOR (int tile = 0; tile < 2; tile++, sums += TILE) {
        vec early = _mm512_permutex2var_ps(totals[0], pairs, totals[2]);
        vec late = _mm512_permutex2var_ps(totals[1], pairs, totals[3]);
        store(sums, load(sums) + _mm512_shuffle_f32x4(early, late, 0x44));
        store(sums + 16, load(sums + 16) + _mm512_shuffle_f32x4(early, late, 0xee));
        pairs = _mm512_add_epi32(pairs, _mm512_set1_epi32(8));
    }
}

SQ_INLINE void multiply_tokens(const uint8_t *a, const uint8_t *b, const sum_tables *tables,
                               int first_token, const int tokens, float weight,
                               float (*sums)[2 * TILE]) {
    const size_t stride = (size_t)tables->column_bytes * ENTRY_BYTES;
    const uint8_t *entries = tables->entries + first_token * stride;
    const __m512i nibble = _mm512_set1_epi8(15);
    vec totals[TOKEN_BLOCK][4];
    UNROLLED_FOR (int t = 0; t < tokens; t++)
        UNROLLED_FOR (int part = 0; part < 4; part++) totals[t][part] = splat(0);
    for (int group = 0; group < tables->groups; group++) {
        int bytes = min_int(GROUP_BYTES, tables->column_bytes - group * GROUP_BYTES);
        byte_sums low[TOKEN_BLOCK], high[TOKEN_BLOCK];
        UNROLLED_FOR (int t = 0; t < tokens; t++)
            low[t] = high[t] = (byte_sums){_mm512_setzero_si512(), _mm512_setzero_si512()};
        for (int byte = 0; byte < bytes; byte += 2) {
            prefetch(a, PREFETCH_BYTES);
            prefetch(b, PREFETCH_BYTES);
            UNROLLED_FOR (int k = 0; k < 2; k++, a += TILE, b += TILE, entries += ENTRY_BYTES) {
                __m512i signs = _mm512_inserti64x4(_mm512_castsi256_si512(load_32_bytes(a)),
                                                   load_32_bytes(b), 1);
                __m512i first = signs & nibble, second = _mm512_srli_epi16(signs, 4) & nibble;
                UNROLLED_FOR (int t = 0; t < tokens; t++) {
                    add_plane(&low[t], entries + t * stride, first, second);
                    add_plane(&high[t], entries + t * stride + 16, first, second);
                }
            }
        }
        __m512i offset = _mm512_set1_epi16((short)(2 * bytes * (SUM_OFFSET >> 7)));
        UNROLLED_FOR (int t = 0; t < tokens; t++) {
            vec step = splat(weight * tables->steps[(first_token + t) * tables->groups + group]);
            add_joined(totals[t], even_of(low[t]), even_of(high[t]), offset, step);
            add_joined(totals[t] + 2, low[t].odd, high[t].odd, offset, step);
        }
    }
    UNROLLED_FOR (int t = 0; t < tokens; t++) add_in_row_order(sums[first_token + t], totals[t]);
}

static void multiply(const uint8_t *a, const uint8_t *b, const sum_tables *tables, float weight,
                     float (*sums)[2 * TILE]) {
    if (tables->tokens == TOKEN_BLOCK) multiply_tokens(a, b, tables, 0, TOKEN_BLOCK, weight, sums);
    else
        for (int t = 0; t < tables->tokens; t++) multiply_tokens(a, b, tables, t, 1, weight, sums);
}

const kernels sq_avx512 = KERNELS("avx512");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
