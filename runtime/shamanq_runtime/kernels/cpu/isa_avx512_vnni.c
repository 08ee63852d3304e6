/* AVX-512 with VBMI and VNNI. A vector of indices holds 16 columns of 16 rows: one permutation
 * looks up all four tables, and one dot product weighs the entries and adds them to their rows. */
#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(                                                                      \
    __attribute__((target("avx512f,avx512bw,avx512vbmi,avx512vnni,fma,f16c"))),                    \
    apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512vbmi,avx512vnni,fma,f16c")
#endif

#include "isa_avx512.h"

/* With intrinsics for the dot products, GCC copies each sum to another register in every turn. */
SQ_INLINE code_sums add_codes(code_sums sums, code_lanes codes, const int16_t *weights) {
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(each_4_bytes(weights)));
    return sums;
}

#include "page_ops.h"

enum {
    UNIT_COLUMNS = 4,
    PART_COLUMNS = GROUP_COLUMNS,
    MULTIPLIER_BYTES = 1,
    MOST_MULTIPLIER = 255
};

SQ_INLINE vec unit_magnitudes(const float *x, int column) { return magnitude(load(x + column)); }
SQ_INLINE void store_multipliers(uint8_t *to, bvec lanes) {
    __m512i together = _mm512_permutexvar_epi8(_mm512_set1_epi32(0x30201000), (__m512i)lanes);
    _mm_storeu_si32(to, _mm512_castsi512_si128(together));
}

#include "sum_tables.h"

enum { STEP_BYTES = 2, INDICES = 4, MOST_LOOKUPS = 6 };

typedef struct {
    ivec rows[INDICES];
} pair_totals;

SQ_INLINE void unpack_indices(bvec *indices, const uint8_t *a, const uint8_t *b) {
    /* Each lane gathers the two bytes of a row, and those of the row 16 below it. */
    const ivec row = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const __m512i order = (__m512i)(row * 0x01010101 + 0x30102000);
    const __m512i nibbles[2] = {_mm512_set1_epi64(0x2c2824200c080400),
                                _mm512_set1_epi64(0x3c3834301c181410)};
    const __m512i low_bits = _mm512_set1_epi8(15), tables = _mm512_set1_epi32(0x30201000);
    enum { AND_THEN_OR = 0xea };
    UNROLLED_FOR (int tile = 0; tile < 2; tile++) {
        __m512i rows = _mm512_permutexvar_epi8(order, _mm512_loadu_si512(tile ? b : a));
        UNROLLED_FOR (int half = 0; half < 2; half++) {
            __m512i spread = _mm512_multishift_epi64_epi8(nibbles[half], rows);
            indices[2 * tile + half] =
                (bvec)_mm512_ternarylogic_epi32(spread, low_bits, tables, AND_THEN_OR);
        }
    }
}

SQ_INLINE void add_step(pair_totals *totals, const sum_table *table, size_t byte,
                        const bvec *indices) {
    __m512i entries = _mm512_load_si512(table->entries[2 * byte]);
    __m512i multipliers = each_4_bytes(table->multipliers[2 * byte]);
    __asm__("" : "+v"(entries)); /* load it once */
    UNROLLED_FOR (int j = 0; j < INDICES; j++) {
        __m512i picked = _mm512_permutexvar_epi8((__m512i)indices[j], entries);
        __asm__("vpdpbusd %2, %1, %0" : "+v"(totals->rows[j]) : "v"(multipliers), "v"(picked));
    }
}

SQ_INLINE void add_totals(float *sums, const pair_totals *totals, float step) {
    UNROLLED_FOR (int j = 0; j < INDICES; j++, sums += LANES)
        store(sums, load(sums) + step * __builtin_convertvector(totals->rows[j], vec));
}

#include "sign_lookups.h"

const kernels sq_avx512_vnni = KERNELS("avx512-vnni");

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
