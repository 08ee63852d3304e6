/* What each instruction set provides.
 *
 * The sign product never expands a weight. Four columns of signs pick one of 16 signed sums of
 * four inputs, so each half byte of weights is an index into a table built from the input. The
 * sums are rounded to 14 bits, with one step size per group of columns. The SIMD paths keep them
 * as two planes of 7 bits, which a byte shuffle looks up for a whole tile of rows at once. */
#ifndef SQ_KERNELS_H
#define SQ_KERNELS_H

#include <math.h>
#include <string.h>

#include "shamanq.h"

#define SQ_INLINE static inline __attribute__((always_inline))
#define UNROLLED_FOR _Pragma("GCC unroll 16") for

enum {
    TILE = 32,
    GROUP_BYTES = 32, /* column bytes that share a step size */
    GROUP_COLUMNS = 8 * GROUP_BYTES,
    SUM_LIMIT = 8191,
    SUM_OFFSET = 8192, /* makes a sum unsigned */
    ENTRY_BYTES = 64,  /* of tables, for one column byte */
    TOKEN_BLOCK = 4,   /* tokens that share one pass over the weights */
    QUERY_BLOCK = 4,   /* queries that share one pass over the cache */
    CACHE_BLOCK = 64,  /* positions whose keys are stored together, transposed */
    PREFETCH_BYTES = 2048,
};

/* The tables of up to TOKEN_BLOCK inputs. */
typedef struct {
    uint8_t *entries; /* [tokens][column_bytes][ENTRY_BYTES] */
    float *steps;     /* [tokens][groups] */
    int column_bytes, groups, tokens;
} sum_tables;

/* c[r][0..width) += sum over k < depth of a[r][k] * b[k][0..width), for 1, 2 or 4 rows. */
typedef struct {
    const float *a;
    const sq_half *b; /* [depth][width] */
    float *c;
    size_t a_stride, c_stride;
    int rows, depth, width; /* width is a multiple of 64 */
} half_product;

typedef struct {
    const char *name;
    /* One group's tables from x, which is zero up to a multiple of 32. Returns the step. */
    float (*tabulate)(const float *x, int column_bytes, uint8_t *entries);
    /* sums[token] += weight * (rows of tile a, then rows of tile b) . input */
    void (*multiply)(const uint8_t *a, const uint8_t *b, const sum_tables *tables, float weight,
                     float (*sums)[2 * TILE]);
    /* y = x * scale + bias; bias may be NULL */
    void (*scale)(float *y, const float *x, const sq_half *scale, const float *bias, int size);
    void (*dense_rows)(const sq_table *table, int first, int last, const float *x, int tokens,
                       float *y);
    void (*half_multiply)(const half_product *product);
    void (*to_halves)(sq_half *y, const float *x, int size);
    /* x = exp(x - max); returns the sum */
    float (*exponentiate)(float *x, int size);
    void (*normalize)(float *y, const float *x, sq_norm norm, int centered, float epsilon,
                      int size);
    /* x = activation(x) * gate; gate may be NULL */
    void (*activate)(float *x, const float *gate, int activation, int size);
} kernels;

extern const kernels sq_portable, sq_avx2, sq_avx512, sq_neon;

SQ_INLINE int min_int(int a, int b) { return a < b ? a : b; }
SQ_INLINE int max_int(int a, int b) { return a > b ? a : b; }
SQ_INLINE int ceil_div(int a, int b) { return (a + b - 1) / b; }
SQ_INLINE int round_up(int a, int b) { return ceil_div(a, b) * b; }

/* A prefetch may point past its array, which pointer arithmetic may not. */
SQ_INLINE void prefetch(const void *at, size_t ahead) {
    __builtin_prefetch((const void *)((uintptr_t)at + ahead));
}

SQ_INLINE float float_of_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

SQ_INLINE float from_bfloat(uint16_t bits) { return float_of_bits((uint32_t)bits << 16); }

SQ_INLINE float from_half(sq_half bits) {
    uint32_t exponent = bits >> 10 & 31, fraction = bits & 1023;
    float size = exponent == 0    ? (float)fraction * 0x1p-24f
                 : exponent == 31 ? float_of_bits(0x7f800000u | fraction << 13)
                                  : float_of_bits((exponent + 112) << 23 | fraction << 13);
    return bits >> 15 ? -size : size;
}

#define HALF_MAX 65504.0f

/* Rounds to nearest even, and saturates. */
SQ_INLINE sq_half to_half(float value) {
    float size = fminf(fabsf(value), HALF_MAX);
    uint32_t bits;
    memcpy(&bits, &size, sizeof bits);
    bits = size < 0x1p-14f ? (uint32_t)lrintf(size * 0x1p24f)
                           : (bits - (112u << 23) + 0xfff + (bits >> 13 & 1)) >> 13;
    return (sq_half)(bits | (value < 0 ? 0x8000u : 0));
}

#endif
