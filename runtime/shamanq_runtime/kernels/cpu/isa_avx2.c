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
typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));
typedef uint8_t bvec __attribute__((vector_size(32)));
typedef uint16_t wvec __attribute__((vector_size(32)));
enum { LANES = 8, ACCUMULATORS = 8 };

SQ_INLINE vec splat(float x) { return _mm256_set1_ps(x); }
SQ_INLINE vec larger(vec a, vec b) { return _mm256_max_ps(a, b); }
SQ_INLINE vec smaller(vec a, vec b) { return _mm256_min_ps(a, b); }
SQ_INLINE ivec lesser(ivec a, ivec b) { return (ivec)_mm256_min_epi32((__m256i)a, (__m256i)b); }
SQ_INLINE __m128i load_16_bytes(const void *at) { return _mm_loadu_si128(at); }
SQ_INLINE vec load_halves(const sq_half *x) { return _mm256_cvtph_ps(load_16_bytes(x)); }
SQ_INLINE vec load_bfloats(const uint16_t *x) {
    return (vec)_mm256_slli_epi32(_mm256_cvtepu16_epi32(load_16_bytes(x)), 16);
}
SQ_INLINE void store_halves(sq_half *y, vec v) {
    _mm_storeu_si128((void *)y, _mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}
SQ_INLINE vec swap_lanes(vec v, int distance) {
    if (distance == 4) return _mm256_permute2f128_ps(v, v, 1);
    return distance == 2 ? _mm256_permute_ps(v, 0x4e) : _mm256_permute_ps(v, 0xb1);
}
SQ_INLINE vec sums_of(const vec *v) {
    vec pairs[4], quads[2];
    UNROLLED_FOR (int i = 0; i < 4; i++)
        pairs[i] = _mm256_blend_ps(v[2 * i], v[2 * i + 1], 0xaa) +
                   swap_lanes(_mm256_blend_ps(v[2 * i], v[2 * i + 1], 0x55), 1);
    UNROLLED_FOR (int i = 0; i < 2; i++)
        quads[i] = _mm256_blend_ps(pairs[2 * i], pairs[2 * i + 1], 0xcc) +
                   _mm256_shuffle_ps(pairs[2 * i], pairs[2 * i + 1], 0x4e);
    return _mm256_blend_ps(quads[0], quads[1], 0xf0) +
           _mm256_permute2f128_ps(quads[0], quads[1], 0x21);
}

#include "vector_ops.h"

SQ_INLINE __m256i each_4_bytes(const void *at) {
    return _mm256_broadcastd_epi32(_mm_loadu_si32(at));
}
SQ_INLINE bvec each_16_bytes(const void *at) {
    return (bvec)_mm256_broadcastsi128_si256(load_16_bytes(at));
}
SQ_INLINE bvec shuffle_bytes(bvec table, bvec indices) {
    return (bvec)_mm256_shuffle_epi8((__m256i)table, (__m256i)indices);
}

enum { INTERLEAVE = 2, CODE_ACCUMULATORS = 8 };
typedef __m256i code_lanes;
typedef ivec code_sums;

SQ_INLINE code_lanes load_codes(const int8_t *at) {
    return _mm256_cvtepi8_epi16(load_16_bytes(at));
}
SQ_INLINE void store_weights(int16_t *weights, uvec words) {
    __m256i low = (__m256i)(words & 0xffff);
    _mm_storeu_si128((void *)weights, _mm_packus_epi32(_mm256_castsi256_si128(low),
                                                       _mm256_extracti128_si256(low, 1)));
}
SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    sums += (ivec)_mm256_madd_epi16(codes, each_4_bytes(weights));
    __asm__("" : "+x"(sums));
    return sums;
}
SQ_INLINE ivec total_of(code_sums sums) { return sums; }

#include "page_ops.h"

/* A multiplier is stored as m 0 m 0, which picks the even rows, and as 0 m 0 m for the odd ones. */
enum { UNIT_COLUMNS = 8, PART_COLUMNS = 256, MULTIPLIER_BYTES = 8, MOST_MULTIPLIER = 255 };

SQ_INLINE vec unit_magnitudes(const float *x, int column) {
    vec sizes = magnitude(load(x + column));
    return sizes + _mm256_permute2f128_ps(sizes, sizes, 1);
}
SQ_INLINE void store_multipliers(uint8_t *to, bvec lanes) {
    __m128i order = _mm_set1_epi64x(0x0080008080008000);
    _mm_storel_epi64((void *)to, _mm_shuffle_epi8(_mm256_castsi256_si128((__m256i)lanes), order));
}

#define HAS_FLAT_PARTS
#include "sum_tables.h"

enum { STEP_BYTES = 1, INDICES = 4, MOST_LOOKUPS = 1 };

typedef struct {
    wvec even[2], odd[2];
} pair_totals;

SQ_INLINE void unpack_indices(bvec *indices, const uint8_t *a, const uint8_t *b) {
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        wvec signs = (wvec)_mm256_loadu_si256((const void *)(tile ? b : a));
        indices[2 * tile] = (bvec)(signs & 0x0f0f);
        indices[2 * tile + 1] = (bvec)(signs >> 4 & 0x0f0f);
    }
}

SQ_INLINE void add_step(pair_totals *totals, const sum_table *table, size_t byte,
                        const bvec *indices) {
    bvec first = each_16_bytes(table->entries[2 * byte]),
         second = each_16_bytes(table->entries[2 * byte + 1]);
    __m256i for_even = each_4_bytes(table->multipliers[byte]);
    __m256i for_odd = each_4_bytes(table->multipliers[byte] + 4);
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        __m256i both = (__m256i)(shuffle_bytes(first, indices[2 * tile]) +
                                 shuffle_bytes(second, indices[2 * tile + 1]));
        totals->even[tile] += (wvec)_mm256_maddubs_epi16(for_even, both);
        totals->odd[tile] += (wvec)_mm256_maddubs_epi16(for_odd, both);
        /* Without this, GCC copies each sum to another register in every turn of the loop. */
        __asm__("" : "+x"(totals->even[tile]), "+x"(totals->odd[tile]));
    }
}

/* Adding whole words mixes the even rows with the odd ones, which are therefore summed apart. */
SQ_INLINE void add_flat_step(pair_totals *totals, const sum_table *table, size_t byte,
                             const bvec *indices) {
    bvec first = each_16_bytes(table->entries[2 * byte]),
         second = each_16_bytes(table->entries[2 * byte + 1]);
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        wvec both = (wvec)(shuffle_bytes(first, indices[2 * tile]) +
                           shuffle_bytes(second, indices[2 * tile + 1]));
        totals->even[tile] += both;
        totals->odd[tile] += both >> 8;
        __asm__("" : "+x"(totals->even[tile]), "+x"(totals->odd[tile]));
    }
}

SQ_INLINE void end_flat_part(pair_totals *totals, uint16_t offset) {
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        totals->even[tile] -= (totals->odd[tile] << 8) + offset;
        totals->odd[tile] -= offset;
    }
}

SQ_INLINE void add_totals(float *sums, const pair_totals *totals, float step) {
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        __m256i even = (__m256i)totals->even[tile], odd = (__m256i)totals->odd[tile];
        __m256i early = _mm256_unpacklo_epi16(even, odd), late = _mm256_unpackhi_epi16(even, odd);
        __m128i rows[4] = {_mm256_castsi256_si128(early), _mm256_castsi256_si128(late),
                           _mm256_extracti128_si256(early, 1), _mm256_extracti128_si256(late, 1)};
        UNROLLED_FOR (int part = 0; part < 4; part++, sums += LANES)
            store(sums, load(sums) + step * _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(rows[part])));
    }
}

#include "sign_lookups.h"

const kernels sq_avx2 = KERNELS("avx2");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
