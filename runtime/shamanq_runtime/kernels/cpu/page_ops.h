/* Products with the keys or the values of one page of the cache, as halves or as bytes.
 *
 * As bytes, b[k][j] = (middle[k] + radius[k] * code / 127) * column[j]. Codes lie in panels of 64
 * columns, [depth / INTERLEAVE][64][INTERLEAVE], for instructions that sum over neighbours. The
 * other factor is rounded to 16 bits.
 *
 * The including file first defines INTERLEAVE, CODE_ACCUMULATORS, the types code_lanes and
 * code_sums, load_codes, store_weights, add_codes and total_of. */

SQ_INLINE void half_multiply_rows(const page_product *p, const int rows) {
    const int span = min_int(ACCUMULATORS / rows, 64 / LANES);
    size_t fetched = 0;
    for (int column = 0; column < p->width; column += span * LANES) {
        vec sums[QUERY_BLOCK][16];
        float *c = p->c + column;
        UNROLLED_FOR (int r = 0; r < rows; r++)
            UNROLLED_FOR (int j = 0; j < span; j++)
                sums[r][j] = load(c + r * p->c_stride + j * LANES);
        for (int k = 0; k < p->depth; k++) {
            const sq_half *b = (const sq_half *)p->b + (size_t)k * p->width + column;
            prefetch(p->ahead, fetched);
            if (span * LANES > 32) prefetch(p->ahead, fetched + 64);
            fetched += (size_t)span * LANES * sizeof *b;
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

static void half_multiply(const page_product *product) {
    if (product->rows == 1) half_multiply_rows(product, 1);
    else if (product->rows == 2) half_multiply_rows(product, 2);
    else half_multiply_rows(product, QUERY_BLOCK);
}

SQ_INLINE void measure_columns(sq_half *column, float *inverse, const sq_half *x, int depth,
                               int width, int scaled) {
    for (int j = 0; j < width; j += LANES) {
        vec peak = splat(scaled ? 0x1p-14f : 1);
        for (int k = 0; scaled && k < depth; k++)
            peak = larger(peak, magnitude(load_halves(x + k * width + j)));
        store_halves(column + j, peak);
        store(inverse + j, 1 / peak);
    }
}

/* Returns what turns a distance from the middle into a code. A NaN spoils the middle. */
SQ_INLINE float measure_row(sq_half *middle, sq_half *radius, const sq_half *x,
                            const float *inverse, int width) {
    vec highest = splat(-HALF_MAX), lowest = splat(HALF_MAX), poison = splat(0);
    for (int j = 0; j < width; j += LANES) {
        vec values = load_halves(x + j) * load(inverse + j);
        highest = larger(highest, values);
        lowest = smaller(lowest, values);
        poison += values * 0.0f;
    }
    float high = max_of(highest), low = -max_of(-lowest), centre = (high + low) / 2;
    *middle = sum_of(poison) == 0 ? to_half(centre) : HALF_NAN;
    *radius = to_half(((high - low) / 2 + fabsf(centre - from_half(*middle))) * 1.001f + 0x1p-24f);
    return 127 / from_half(*radius);
}

static void to_bytes(void *y, const sq_half *x, int depth, int width, int scale_columns) {
    typedef uint16_t pairs __attribute__((vector_size(2 * LANES)));
    sq_half *middle = y, *radius = middle + depth, *column = radius + depth;
    uint8_t *codes = (uint8_t *)(column + width);
    float inverse[MOST_HEAD_SIZE];
    measure_columns(column, inverse, x, depth, width, scale_columns);
    for (int k = 0; k < depth; k += INTERLEAVE, x += INTERLEAVE * width) {
        float gain[INTERLEAVE], centre[INTERLEAVE];
        UNROLLED_FOR (int i = 0; i < INTERLEAVE; i++) {
            gain[i] = measure_row(middle + k + i, radius + k + i, x + i * width, inverse, width);
            centre[i] = from_half(middle[k + i]);
        }
        for (int j = 0; j < width; j += LANES) {
            uvec packed = {0};
            UNROLLED_FOR (int i = 0; i < INTERLEAVE; i++) {
                vec distance = load_halves(x + i * width + j) * load(inverse + j) - centre[i];
                packed |= ((uvec)(distance * gain[i] + ROUNDER) & 255) << 8 * i;
            }
            pairs narrow = __builtin_convertvector(packed, pairs);
            memcpy(codes + (j / 64 * depth + k) * 64 + j % 64 * INTERLEAVE,
                   INTERLEAVE == 2 ? (void *)&narrow : (void *)&packed, INTERLEAVE * LANES);
        }
    }
}

/* Round a * radius to `weights`. Returns their step, and in `offset` what the middles add. */
SQ_INLINE float weigh(int16_t *weights, float *offset, const float *a, const sq_half *middle,
                      int depth) {
    const sq_half *radius = middle + depth;
    const float limit = depth > 512 ? 32000.0f * 512 / (float)depth : 32000; /* sums fit 32 bits */
    vec highest = splat(1e-30f), offsets = splat(0);
    for (int k = 0; k < depth; k += LANES) {
        highest = larger(highest, magnitude(load(a + k) * load_halves(radius + k)));
        offsets += load(a + k) * load_halves(middle + k);
    }
    float peak = max_of(highest), gain = limit / peak;
    for (int k = 0; k < depth; k += LANES)
        store_weights(weights + k, (uvec)(load(a + k) * load_halves(radius + k) * gain + ROUNDER));
    *offset = sum_of(offsets);
    return peak * (1 / (127 * limit));
}

SQ_INLINE void byte_multiply_rows(const page_product *p, const int rows) {
    const int span = min_int(CODE_ACCUMULATORS / rows, 64 / LANES), depth = p->depth;
    const sq_half *column = (const sq_half *)p->b + 2 * depth;
    const int8_t *codes = (const int8_t *)(column + p->width);
    _Alignas(64) int16_t weights[QUERY_BLOCK][MOST_HEAD_SIZE + 32]; /* not all in one cache set */
    float steps[QUERY_BLOCK], offsets[QUERY_BLOCK];
    size_t fetched = 0;
    for (; fetched < (size_t)(codes - (const int8_t *)p->b); fetched += 64)
        prefetch(p->ahead, fetched);
    UNROLLED_FOR (int r = 0; r < rows; r++)
        steps[r] = weigh(weights[r], &offsets[r], p->a + r * p->a_stride, p->b, depth);
    for (int first = 0; first < p->width; first += span * LANES) {
        const int8_t *at = codes + first / 64 * 64 * depth + first % 64 * INTERLEAVE;
        code_sums sums[QUERY_BLOCK][16];
        UNROLLED_FOR (int r = 0; r < rows; r++)
            UNROLLED_FOR (int j = 0; j < span; j++) sums[r][j] = (code_sums){0};
        for (int k = 0; k < depth; k += INTERLEAVE, at += 64 * INTERLEAVE) {
            UNROLLED_FOR (int line = 0; line < span * LANES * INTERLEAVE; line += 64)
                prefetch(p->ahead, fetched + (size_t)line);
            fetched += (size_t)span * LANES * INTERLEAVE;
            UNROLLED_FOR (int j = 0; j < span; j++) {
                code_lanes loaded = load_codes(at + j * LANES * INTERLEAVE);
                UNROLLED_FOR (int r = 0; r < rows; r++)
                    sums[r][j] = add_codes(sums[r][j], loaded, weights[r] + k);
            }
        }
        UNROLLED_FOR (int r = 0; r < rows; r++)
            UNROLLED_FOR (int j = 0; j < span; j++) {
                float *c = p->c + r * p->c_stride + first + j * LANES;
                vec sum =
                    __builtin_convertvector(total_of(sums[r][j]), vec) * steps[r] + offsets[r];
                store(c, load(c) + sum * load_halves(column + first + j * LANES));
            }
    }
}

static void byte_multiply(const page_product *product) {
    if (product->rows == 1) byte_multiply_rows(product, 1);
    else if (product->rows == 2) byte_multiply_rows(product, 2);
    else byte_multiply_rows(product, QUERY_BLOCK);
}
