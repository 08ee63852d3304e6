/* The floating-point kernels, written once on the compiler's vector types.
 *
 * The including file first defines `vec`, LANES, ACCUMULATORS (how many fit in registers),
 * splat, larger, smaller, load_halves, load_bfloats and store_halves. */

typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));

SQ_INLINE vec load(const float *x) {
    vec v;
    memcpy(&v, x, sizeof v);
    return v;
}

SQ_INLINE void store(float *y, vec v) { memcpy(y, &v, sizeof v); }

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
    const float rounder = 0x1.8p23f;
    x = smaller(splat(88.0f), larger(splat(-87.0f), x));
    vec shifted = x * 1.44269504f + rounder, n = shifted - rounder;
    vec r = x - n * 0.693359375f + n * 2.12194440e-4f;
    vec p = r * (1 / 720.0f) + 1 / 120.0f;
    p = ((((p * r + 1 / 24.0f) * r + 1 / 6.0f) * r + 0.5f) * r + 1.0f) * r + 1.0f;
    return p * (vec)((((ivec)shifted + 127) & 255) << 23);
}

/* The step that fits every signed sum of four neighbours into SUM_LIMIT; `inverse` is 1 / step.
 * Taking every run of four, not only the aligned ones, needs no shuffle. x has three spare
 * zeros at its end. */
SQ_INLINE float step_for(const float *x, int column_bytes, float *inverse) {
    vec peak = splat(0), poison = splat(0);
    for (int i = 0; i < 8 * column_bytes; i += LANES) {
        vec run = splat(0);
        UNROLLED_FOR (int k = 0; k < 4; k++) run += (vec)((ivec)load(x + i + k) & INT32_MAX);
        peak = larger(peak, run);
        poison += run * 0.0f;
    }
    float step = max_of(peak) / SUM_LIMIT + sum_of(poison); /* NaN if any input is not finite */
    *inverse = step > 1e-36f ? 1 / step : 0;
    return step;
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

static float exponentiate(float *x, int size) {
    int whole = size / LANES * LANES;
    vec peaks = splat(x[0]), sums = splat(0);
    for (int i = 0; i < whole; i += LANES) peaks = larger(peaks, load(x + i));
    float peak = max_of(peaks);
    for (int i = whole; i < size; i++) peak = greater(peak, x[i]);
    /* The floor keeps later products away from subnormal numbers, which are slow. */
    const vec floor = splat(-50.0f);
    for (int i = 0; i < whole; i += LANES) {
        vec e = exponential(larger(floor, load(x + i) - peak));
        store(x + i, e);
        sums += e;
    }
    float sum = sum_of(sums), tail[LANES] = {0};
    memcpy(tail, x + whole, (size_t)(size - whole) * sizeof *x);
    store(tail, exponential(larger(floor, load(tail) - peak)));
    for (int i = whole; i < size; i++) sum += x[i] = tail[i - whole];
    return sum;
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

/* Both activations are x times a sigmoid, since (1 + tanh u) / 2 = sigmoid(2u). */
SQ_INLINE vec activated(vec x, int activation) {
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

SQ_INLINE void half_multiply_rows(const half_product *p, const int rows) {
    const int span = min_int(ACCUMULATORS / rows, 64 / LANES);
    const size_t block_bytes = (size_t)p->depth * (size_t)p->width * sizeof *p->b;
    size_t ahead = block_bytes; /* the next block follows this one; fetch it in order */
    for (int column = 0; column < p->width; column += span * LANES) {
        vec sums[QUERY_BLOCK][16];
        float *c = p->c + column;
        UNROLLED_FOR (int r = 0; r < rows; r++)
            UNROLLED_FOR (int j = 0; j < span; j++)
                sums[r][j] = load(c + r * p->c_stride + j * LANES);
        for (int k = 0; k < p->depth; k++) {
            const sq_half *b = p->b + (size_t)k * p->width + column;
            prefetch(p->b, ahead);
            if (span * LANES > 32) prefetch(p->b, ahead + 64);
            ahead += (size_t)span * LANES * sizeof *b;
            UNROLLED_FOR (int j = 0; j < span; j++) {
                vec values = load_halves(b + j * LANES);
                UNROLLED_FOR (int r = 0; r < rows; r++)
                    sums[r][j] += values * splat(p->a[r * p->a_stride + k]);
            }
        }
        UNROLLED_FOR (int r = 0; r < rows; r++)
            UNROLLED_FOR (int j = 0; j < span; j++)
                store(c + r * p->c_stride + j * LANES, sums[r][j]);
    }
}

static void half_multiply(const half_product *product) {
    if (product->rows == 1) half_multiply_rows(product, 1);
    else if (product->rows == 2) half_multiply_rows(product, 2);
    else half_multiply_rows(product, QUERY_BLOCK);
}

SQ_INLINE void dense_block(const sq_table *table, int row, const int rows, const float *x,
                           const int tokens, float *y, const int is_bfloat) {
    const size_t columns = (size_t)table->columns;
    const uint16_t *weights = table->dense + row * columns;
    vec sums[4][TOKEN_BLOCK] = {0};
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
            y[(size_t)t * table->rows + row + r] = sum;
        }
}

SQ_INLINE void dense_tokens(const sq_table *table, int row, int last, const float *x,
                            const int tokens, float *y, const int is_bfloat) {
    const int rows = ACCUMULATORS / TOKEN_BLOCK;
    for (; row + rows <= last; row += rows) dense_block(table, row, rows, x, tokens, y, is_bfloat);
    for (; row < last; row++) dense_block(table, row, 1, x, tokens, y, is_bfloat);
}

static void dense_rows(const sq_table *table, int first, int last, const float *x, int tokens,
                       float *y) {
    while (tokens) {
        int count = tokens >= TOKEN_BLOCK ? TOKEN_BLOCK : 1;
        if (count > 1 && table->is_bfloat) dense_tokens(table, first, last, x, TOKEN_BLOCK, y, 1);
        else if (count > 1) dense_tokens(table, first, last, x, TOKEN_BLOCK, y, 0);
        else if (table->is_bfloat) dense_tokens(table, first, last, x, 1, y, 1);
        else dense_tokens(table, first, last, x, 1, y, 0);
        tokens -= count;
        x += (size_t)count * table->columns;
        y += (size_t)count * table->rows;
    }
}

#define KERNELS(name)                                                                              \
    {                                                                                              \
        name, tabulate, multiply, scale, dense_rows, half_multiply, to_halves, exponentiate,       \
            normalize, activate                                                                    \
    }
