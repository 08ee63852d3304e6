/* AVX-512 F and BW. One vector holds a column byte of two tiles: 512 signs. */
#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,fma,f16c"))),                 \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,fma,f16c")
#endif

#include "isa_avx512.h"

SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    sums += (ivec)_mm512_madd_epi16(codes, each_4_bytes(weights));
    __asm__("" : "+v"(sums));
    return sums;
}

#include "page_ops.h"

/* As in isa_avx2.c, a multiplier is stored once for the even rows, and once for the odd ones. */
enum { UNIT_COLUMNS = 8, PART_COLUMNS = 256, MULTIPLIER_BYTES = 8, MOST_MULTIPLIER = 255 };

SQ_INLINE vec unit_magnitudes(const float *x, int column) {
    vec sizes = magnitude(load(x + column));
    return sizes + _mm512_shuffle_f32x4(sizes, sizes, 0xb1);
}
SQ_INLINE void store_multipliers(uint8_t *to, bvec lanes) {
    bvec spread = shuffle_bytes(lanes, (bvec)_mm512_set1_epi64(0x0080008080008000));
    __m512i together = _mm512_permutexvar_epi64(_mm512_set4_epi64(4, 0, 4, 0), (__m512i)spread);
    _mm_storeu_si128((void *)to, _mm512_castsi512_si128(together));
}

#include "sum_tables.h"

enum { STEP_BYTES = 1, INDICES = 2, MOST_LOOKUPS = 6 };

typedef struct {
    wvec even, odd;
} pair_totals;

SQ_INLINE void unpack_indices(bvec *indices, const uint8_t *a, const uint8_t *b) {
    wvec signs =
        (wvec)_mm512_inserti64x4(_mm512_castsi256_si512(load_32_bytes(a)), load_32_bytes(b), 1);
    indices[0] = (bvec)(signs & 0x0f0f);
    indices[1] = (bvec)(signs >> 4 & 0x0f0f);
}

SQ_INLINE void add_step(pair_totals *totals, const sum_table *table, size_t byte,
                        const bvec *indices) {
    __m512i both =
        (__m512i)(shuffle_bytes(each_16_bytes(table->entries[2 * byte]), indices[0]) +
                  shuffle_bytes(each_16_bytes(table->entries[2 * byte + 1]), indices[1]));
    totals->even += (wvec)_mm512_maddubs_epi16(each_4_bytes(table->multipliers[byte]), both);
    totals->odd += (wvec)_mm512_maddubs_epi16(each_4_bytes(table->multipliers[byte] + 4), both);
    /* Without this, GCC copies each sum to another register in every turn of the loop. */
    __asm__("" : "+v"(totals->even), "+v"(totals->odd));
}

SQ_INLINE void add_totals(float *sums, const pair_totals *totals, float step) {
    const ivec pair = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        __m512i order = (__m512i)((pair + 16 * tile) * 0x10001 + (32 << 16));
        __m512i rows =
            _mm512_permutex2var_epi16((__m512i)totals->even, order, (__m512i)totals->odd);
        __m256i halves[2] = {_mm512_castsi512_si256(rows), _mm512_extracti64x4_epi64(rows, 1)};
        UNROLLED_FOR (int half = 0; half < 2; half++, sums += LANES)
            store(sums,
                  load(sums) + step * _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(halves[half])));
    }
}

#include "sign_lookups.h"

const kernels sq_avx512 = KERNELS("avx512");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
