/* What filtered signs add around the sign product: the rotation and the filter. */

/* One level of butterflies between neighbours that lie in the same vector. */
SQ_INLINE void near_butterflies(float *x, int size, const int distance) {
    for (int first = 0; first < size; first += LANES) {
        vec own = load(x + first), partner, signs;
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++) {
            partner[lane] = own[lane ^ distance];
            signs[lane] = lane & distance ? -1 : 1;
        }
        store(x + first, own * signs + partner);
    }
}

static void hadamard(float *x, int size, int largest) {
    UNROLLED_FOR (int distance = 1; distance < LANES; distance *= 2)
        near_butterflies(x, size, distance);
    for (int block = largest; size; x += block, size -= block) {
        while (block > size) block /= 2;
        for (int distance = LANES; distance < block; distance *= 2) {
            float gain = 2 * distance == block ? 1 / sqrtf((float)block) : 1;
            for (int first = 0; first < block; first += 2 * distance)
                for (int i = first; i < first + distance; i += LANES) {
                    vec a = load(x + i), b = load(x + i + distance);
                    store(x + i, (a + b) * gain);
                    store(x + i + distance, (a - b) * gain);
                }
        }
    }
}

SQ_INLINE void filter_rows(float *y, const float *sums, const float *taps, int rate, int rows,
                           const int length) {
    for (int row = 0; row < rows; row += PHASES, sums += rate)
        UNROLLED_FOR (int phase = 0; phase < PHASES; phase++) {
            const float *window = sums + phase * rate / PHASES, *own = taps + phase * MOST_TAPS;
            vec sum = load(window) * load(own);
            UNROLLED_FOR (int k = LANES; k < length; k += LANES)
                sum += load(window + k) * load(own + k);
            y[row + phase] = sum_of(sum);
        }
}

static void filter(float *y, const float *sums, const float *taps, int length, int rate, int rows) {
    if (length <= MOST_TAPS / 2) filter_rows(y, sums, taps, rate, rows, MOST_TAPS / 2);
    else filter_rows(y, sums, taps, rate, rows, MOST_TAPS);
}
