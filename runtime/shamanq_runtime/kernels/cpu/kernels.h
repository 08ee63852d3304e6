/* What each instruction set provides.
 *
 * The sign product never expands a weight. Four columns of signs pick one of 16 signed sums of
 * four inputs, so each half byte of weights is an index into a table built from the input, and one
 * byte shuffle looks up a whole vector of them. sum_tables.h says how the sums are rounded. */
#ifndef SQ_KERNELS_H
#define SQ_KERNELS_H

#include <math.h>
#include <string.h>

#include "shamanq.h"

#define SQ_INLINE static inline __attribute__((always_inline))
#define UNROLLED_FOR _Pragma("GCC unroll 16") for

enum {
    TILE = 32,
    PAIR = 2 * TILE,  /* rows that the sign product takes together */
    GROUP_BYTES = 64, /* column bytes that one table serves */
    GROUP_COLUMNS = 8 * GROUP_BYTES,
    QUERY_BLOCK = 4, /* queries that share one pass over the cache */
    MOST_HEAD_SIZE = 4096,
    PREFETCH_BYTES = 2048,
    SEGMENT_ROWS = 128, /* outputs of a filter, at the most */
    PHASES = 4,
    MOST_TAPS = 32,
};

/* A FLAT sum is off by about 1.2%, and a WEIGHTED one by 0.8%. */
typedef enum { FLAT, WEIGHTED, FINE } precision;

typedef struct {
    const void *table;
    float *sums;
} lookup;

/* For each lookup in turn: sums[first_sum + row] += weight * (row of tile a, then b) . input */
typedef struct {
    const uint8_t *a, *b;       /* one group of columns */
    uintptr_t ahead_a, ahead_b; /* as many bytes from here are fetched for a later call */
    const lookup *lookups;
    int count, column_bytes, first_sum;
    float weight;
} pair_product;

/* c[r][0..width) += sum over k < depth of a[r][k] * b[k][0..width), for 1, 2 or 4 rows. */
typedef struct {
    const float *a;
    const void *b;     /* halves [depth][width], or what `to_bytes` made of them */
    const void *ahead; /* the next b, to be fetched meanwhile */
    float *c;
    size_t a_stride, c_stride;
    int rows, depth, width; /* width is a multiple of 64; for bytes, depth is one of 16 */
} page_product;

/* state = decay * state + key (strength * (value - key . decay * state)); y = query . state
 * Unless it `corrects`, nothing is taken from the value. */
typedef struct {
    float *state; /* [key_size][value_size] */
    const float *query, *key, *value;
    float *y;
    float decay, strength;
    int corrects, key_size, value_size;
} delta_step;

/* after[m][n] = within[n][m] + the least over k of before[k][m] + across[k][n] */
typedef struct {
    const int32_t *before, *across, *within;
    int32_t *after;
    int leaving, middles, entering; /* how many k, m and n there are; at least 2, 4 and 2 */
} trellis_step;

typedef struct {
    const char *name;
    size_t table_bytes; /* a multiple of 64 */
    /* One group's table from x, whose size is a multiple of 32. If it is FINE, or x has an
     * outlier, a second table may hold what rounding took from the first; the result says so. */
    int (*tabulate)(const float *x, int columns, precision wanted, void *table, void *remainder);
    void (*multiply)(const pair_product *product);
    /* y = x * scale + bias; bias may be NULL */
    void (*scale)(float *y, const float *x, const sq_half *scale, const float *bias, int size);

    void (*dense_rows)(const sq_dense *matrix, int first, int last, const float *x, int tokens,
                       float *y);
    void (*to_halves)(sq_half *y, const float *x, int size);
    void (*to_bytes)(void *y, const sq_half *x, int depth, int width, int scale_columns);
    void (*half_multiply)(const page_product *product);
    void (*byte_multiply)(const page_product *product);
    /* x = exp(x - peak); returns the sum */
    float (*exponentiate)(float *x, int size, float *peak);
    /* y = y * of_y + x * of_x */
    void (*blend)(float *y, float of_y, const float *x, float of_x, int size);
    /* Turn each pair (x[i], x[half + i]); `cos_sin` holds the cosines, then the sines. */
    void (*rotate)(float *x, const float *cos_sin, int half);
    void (*normalize)(float *y, const float *x, sq_norm norm, int centered, float epsilon,
                      int size);
    /* x = activation(x) * gate; gate may be NULL */
    void (*activate)(float *x, const float *gate, int activation, int size);
    /* y += a * b */
    void (*add_products)(float *y, const float *a, const float *b, int size);
    void (*delta_rule)(const delta_step *step);
    /* Rotate x in place, in blocks of at most `largest`. The size is a multiple of 32. */
    void (*hadamard)(float *x, int size, int largest);
    /* y[t] = taps[t % PHASES] . sums[t * rate / PHASES ...]; each phase has MOST_TAPS taps, of
     * which those past `length` are zero. */
    void (*filter)(float *y, const float *sums, const float *taps, int length, int rate, int rows);
    void (*advance)(const trellis_step *step);
} kernels;

#define KERNELS(name)                                                                              \
    {name,     sizeof(sum_table), tabulate,      multiply,     scale,  dense_rows, to_halves,      \
     to_bytes, half_multiply,     byte_multiply, exponentiate, blend,  rotate,     normalize,      \
     activate, add_products,      delta_rule,    hadamard,     filter, advance}

extern const kernels sq_portable, sq_avx2, sq_avx512, sq_avx512_vnni, sq_neon, sq_neon_dotprod;

/* What `to_bytes` writes: two halves for each row, one for each column, and the codes. */
SQ_INLINE size_t byte_matrix_size(size_t depth, size_t width) {
    return (2 * depth + width) * sizeof(sq_half) + depth * width;
}

SQ_INLINE int min_int(int a, int b) { return a < b ? a : b; }
SQ_INLINE int max_int(int a, int b) { return a > b ? a : b; }
SQ_INLINE int ceil_div(int a, int b) { return (a + b - 1) / b; }
SQ_INLINE int round_up(int a, int b) { return ceil_div(a, b) * b; }

/* Each system's float functions round in their own way. Through a double, all give one result. */
SQ_INLINE float portable_exp(float x) { return (float)exp(x); }
SQ_INLINE float portable_log1p(float x) { return (float)log1p(x); }
SQ_INLINE float portable_cos(float x) { return (float)cos(x); }
SQ_INLINE float portable_sin(float x) { return (float)sin(x); }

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
#define HALF_NAN 0x7e00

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
