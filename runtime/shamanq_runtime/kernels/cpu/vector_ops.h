/* The floating-point kernels, written once on the compiler's vector types.
 *
 * The including file first defines `vec`, `ivec`, LANES, ACCUMULATORS (how many fit in registers),
 * splat, larger, smaller, lesser, load_halves, load_bfloats, store_halves, swap_lanes (lane i gets
 * lane i ^ distance) and sums_of (lane i gets the sum of vector i). */

typedef uint32_t uvec __attribute__((vector_size(sizeof(vec))));

/* Added to a small float, this leaves the nearest integer in its low bits. */
#define ROUNDER 0x1.8p23f

SQ_INLINE vec load(const float *x) {
    vec v;
    memcpy(&v, x, sizeof v);
    return v;
}

SQ_INLINE void store(float *y, vec v) { memcpy(y, &v, sizeof v); }

SQ_INLINE vec magnitude(vec v) { return (vec)((ivec)v & INT32_MAX); }

/* Folding by halves keeps the chain of dependent additions short. */
#define FOLD(v, combine)                                                                           \
    typedef float quad __attribute__((vector_size(16)));                                           \
    quad quads[LANES / 4];                                                                         \
    memcpy(quads, &v, sizeof v);                                                                   \
    quad q = quads[0];                                                                             \
    for (int i = 1; i < LANES / 4; i++)                                                            \
        for (int lane = 0; lane < 4; lane++) q[lane] = combine(q[lane], quads[i][lane]);           \
    return combine(combine(q[0], q[2]), combine(q[1], q[3]))

SQ_INLINE float plus(float a, float b) { return a + b; }
SQ_INLINE float greater(float a, float b) { return a > b ? a : b; }
SQ_INLINE float sum_of(vec v) { FOLD(v, plus); }
SQ_INLINE float max_of(vec v) { FOLD(v, greater); }

/* 2^n times a Taylor polynomial of the remainder; the relative error is below 3e-7. */
SQ_INLINE vec exponential(vec x) {
    x = smaller(splat(88.0f), larger(splat(-87.0f), x));
    vec shifted = x * 1.44269504f + ROUNDER, n = shifted - ROUNDER;
    vec r = x - n * 0.693359375f + n * 2.12194440e-4f;
    vec p = r * (1 / 720.0f) + 1 / 120.0f;
    p = ((((p * r + 1 / 24.0f) * r + 1 / 6.0f) * r + 0.5f) * r + 1.0f) * r + 1.0f;
    return p * (vec)((((ivec)shifted + 127) & 255) << 23);
}

static void scale(float *y, const float *x, const sq_half *by, const float *bias, int size) {
    int i = 0;
    for (; i + LANES <= size; i += LANES)
        store(y + i, load(x + i) * load_halves(by + i) + (bias ? load(bias + i) : splat(0)));
    for (; i < size; i++) y[i] = x[i] * from_half(by[i]) + (bias ? bias[i] : 0);
}

static void to_halves(sq_half *y, const float *x, int size) {
    int i = 0;
    for (; i + LANES <= size; i += LANES)
        store_halves(y + i, smaller(splat(HALF_MAX), larger(splat(-HALF_MAX), load(x + i))));
    for (; i < size; i++) y[i] = to_half(x[i]);
}

static float exponentiate(float *x, int size, float *found_peak) {
    int whole = size / LANES * LANES;
    vec peaks = splat(x[0]), sums = splat(0);
    for (int i = 0; i < whole; i += LANES) peaks = larger(peaks, load(x + i));
    float peak = max_of(peaks);
    for (int i = whole; i < size; i++) peak = greater(peak, x[i]);
    *found_peak = peak;
    /* The floor keeps later products away from subnormal numbers, which are slow. */
    const vec floor = splat(-50.0f);
    for (int i = 0; i < whole; i += LANES) {
        vec e = exponential(larger(floor, load(x + i) - peak));
        store(x + i, e);
        sums += e;
    }
    float sum = sum_of(sums);
    if (whole == size) return sum;
    float tail[LANES] = {0};
    memcpy(tail, x + whole, (size_t)(size - whole) * sizeof *x);
    store(tail, exponential(larger(floor, load(tail) - peak)));
    for (int i = whole; i < size; i++) sum += x[i] = tail[i - whole];
    return sum;
}

static void blend(float *y, float of_y, const float *x, float of_x, int size) {
    int i = 0;
    for (; i + LANES <= size; i += LANES) store(y + i, load(y + i) * of_y + load(x + i) * of_x);
    for (; i < size; i++) y[i] = y[i] * of_y + x[i] * of_x;
}

static void rotate(float *restrict x, const float *restrict cos_sin, int half) {
    for (int i = 0; i < half; i++) {
        float first = x[i], second = x[half + i];
        x[i] = first * cos_sin[i] - second * cos_sin[half + i];
        x[half + i] = second * cos_sin[i] + first * cos_sin[half + i];
    }
}

static void normalize(float *y, const float *x, sq_norm norm, int centered, float epsilon,
                      int size) {
    int whole = size / LANES * LANES;
    float mean = 0;
    if (centered) {
        vec sums = splat(0);
        for (int i = 0; i < whole; i += LANES) sums += load(x + i);
        mean = sum_of(sums);
        for (int i = whole; i < size; i++) mean += x[i];
        mean /= (float)size;
    }
    vec squares = splat(0);
    for (int i = 0; i < whole; i += LANES) squares += (load(x + i) - mean) * (load(x + i) - mean);
    float square = sum_of(squares);
    for (int i = whole; i < size; i++) square += (x[i] - mean) * (x[i] - mean);
    float gain = 1 / sqrtf(square / (float)size + epsilon);
    for (int i = 0; i < whole; i += LANES)
        store(y + i, (load(x + i) - mean) * gain * load(norm.weight + i) +
                         (norm.bias ? load(norm.bias + i) : splat(0)));
    for (int i = whole; i < size; i++)
        y[i] = (x[i] - mean) * gain * norm.weight[i] + (norm.bias ? norm.bias[i] : 0);
}

/* SiLU and GELU are both x times a sigmoid, since (1 + tanh u) / 2 = sigmoid(2u). */
SQ_INLINE vec activated(vec x, int activation) {
    if (activation == SQ_SQUARED_RELU) return larger(splat(0), x) * x;
    vec argument = x;
    if (activation == SQ_GELU_TANH) argument *= 1.59576912f + 0.0713548163f * x * x;
    return x / (1.0f + exponential(smaller(splat(60.0f), -argument)));
}

static void activate(float *x, const float *gate, int activation, int size) {
    int i = 0;
    for (; i + LANES <= size; i += LANES)
        store(x + i, activated(load(x + i), activation) * (gate ? load(gate + i) : splat(1)));
    for (; i < size; i++) x[i] = activated(splat(x[i]), activation)[0] * (gate ? gate[i] : 1);
}

static void add_products(float *y, const float *a, const float *b, int size) {
    int i = 0;
    for (; i + LANES <= size; i += LANES) store(y + i, load(y + i) + load(a + i) * load(b + i));
    for (; i < size; i++) y[i] += a[i] * b[i];
}

enum { DELTA_VECTORS = 4 };

SQ_INLINE void delta_columns(const delta_step *s, int first, const int vectors) {
    vec change[DELTA_VECTORS] = {0}, y[DELTA_VECTORS] = {0};
    float *row = s->state + first;
    for (int i = 0; s->corrects && i < s->key_size; i++, row += s->value_size)
        UNROLLED_FOR (int v = 0; v < vectors; v++) change[v] += s->key[i] * load(row + v * LANES);
    UNROLLED_FOR (int v = 0; v < vectors; v++)
        change[v] = (load(s->value + first + v * LANES) - s->decay * change[v]) * s->strength;
    row = s->state + first;
    for (int i = 0; i < s->key_size; i++, row += s->value_size)
        UNROLLED_FOR (int v = 0; v < vectors; v++) {
            vec next = s->decay * load(row + v * LANES) + s->key[i] * change[v];
            store(row + v * LANES, next);
            y[v] += s->query[i] * next;
        }
    UNROLLED_FOR (int v = 0; v < vectors; v++) store(s->y + first + v * LANES, y[v]);
}

static void delta_rule(const delta_step *given) {
    const delta_step step = *given, *s = &step; /* which no store can change */
    int j = 0;
    for (; j + DELTA_VECTORS * LANES <= s->value_size; j += DELTA_VECTORS * LANES)
        delta_columns(s, j, DELTA_VECTORS);
    for (; j + LANES <= s->value_size; j += LANES) delta_columns(s, j, 1);
    for (; j < s->value_size; j++) {
        float *column = s->state + j, known = 0, y = 0;
        for (int i = 0; s->corrects && i < s->key_size; i++)
            known += s->key[i] * column[i * s->value_size];
        float change = (s->value[j] - s->decay * known) * s->strength;
        for (int i = 0; i < s->key_size; i++, column += s->value_size)
            y += s->query[i] * (*column = s->decay * *column + s->key[i] * change);
        s->y[j] = y;
    }
}

enum { DENSE_TOKENS = 4 }; /* that share one pass over the weights */

SQ_INLINE void dense_block(const sq_dense *matrix, int row, const int rows, const float *x,
                           const int tokens, float *y, const int is_bfloat) {
    const size_t columns = (size_t)matrix->columns;
    const uint16_t *weights = matrix->weights + row * columns;
    vec sums[4][DENSE_TOKENS] = {0};
    size_t i = 0;
    for (; i + LANES <= columns; i += LANES)
        UNROLLED_FOR (int r = 0; r < rows; r++) {
            const uint16_t *at = weights + r * columns + i;
            if (tokens == 1) prefetch(at, 2 * rows * columns * sizeof *at);
            vec w = is_bfloat ? load_bfloats(at) : load_halves(at);
            UNROLLED_FOR (int t = 0; t < tokens; t++) sums[r][t] += w * load(x + t * columns + i);
        }
    UNROLLED_FOR (int r = 0; r < rows; r++)
        UNROLLED_FOR (int t = 0; t < tokens; t++) {
            float sum = sum_of(sums[r][t]);
            for (size_t k = i; k < columns; k++) {
                uint16_t bits = weights[r * columns + k];
                sum += (is_bfloat ? from_bfloat(bits) : from_half(bits)) * x[t * columns + k];
            }
            y[(size_t)t * matrix->rows + row + r] = sum;
        }
}

SQ_INLINE void dense_tokens(const sq_dense *matrix, int row, int last, const float *x,
                            const int tokens, float *y, const int is_bfloat) {
    const int rows = ACCUMULATORS / DENSE_TOKENS;
    for (; row + rows <= last; row += rows) dense_block(matrix, row, rows, x, tokens, y, is_bfloat);
    for (; row < last; row++) dense_block(matrix, row, 1, x, tokens, y, is_bfloat);
}

static void dense_rows(const sq_dense *matrix, int first, int last, const float *x, int tokens,
                       float *y) {
    while (tokens) {
        int count = tokens >= DENSE_TOKENS ? DENSE_TOKENS : 1;
        if (count > 1 && matrix->is_bfloat)
            dense_tokens(matrix, first, last, x, DENSE_TOKENS, y, 1);
        else if (count > 1) dense_tokens(matrix, first, last, x, DENSE_TOKENS, y, 0);
        else if (matrix->is_bfloat) dense_tokens(matrix, first, last, x, 1, y, 1);
        else dense_tokens(matrix, first, last, x, 1, y, 0);
        tokens -= count;
        x += (size_t)count * matrix->columns;
        y += (size_t)count * matrix->rows;
    }
}

#include "filter_ops.h"
#include "trellis_ops.h"
