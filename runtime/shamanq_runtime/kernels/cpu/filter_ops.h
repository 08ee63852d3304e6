/* What filtered signs add around the sign product: the rotation and the filter. */

enum { TILE_VECTORS = TILE / LANES };

/* One level of butterflies between lanes of the same vector. */
SQ_INLINE vec near_butterflies(vec x, const int distance) {
    vec signs = {0};
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++) signs[lane] = lane & distance ? -1 : 1;
    return x * signs + swap_lanes(x, distance);
}

/* Every level of butterflies between so many whole vectors. */
SQ_INLINE void far_butterflies(vec *v, const int count) {
    UNROLLED_FOR (int distance = 1; distance < count; distance *= 2)
        UNROLLED_FOR (int i = 0; i < count; i++) {
            if (i & distance) continue;
            vec a = v[i], b = v[i + distance];
            v[i] = a + b, v[i + distance] = a - b;
        }
}

/* Each tile is rotated in registers, and then the tiles are mixed with each other. */
SQ_INLINE void rotate_block(float *x, const int tiles) {
    for (float *tile = x; tile < x + tiles * TILE; tile += TILE) {
        vec v[TILE_VECTORS];
        UNROLLED_FOR (int i = 0; i < TILE_VECTORS; i++) {
            v[i] = load(tile + i * LANES) * (1 / sqrtf((float)(tiles * TILE)));
            UNROLLED_FOR (int distance = 1; distance < LANES; distance *= 2)
                v[i] = near_butterflies(v[i], distance);
        }
        far_butterflies(v, TILE_VECTORS);
        UNROLLED_FOR (int i = 0; i < TILE_VECTORS; i++) store(tile + i * LANES, v[i]);
    }
    for (int first = 0; tiles > 1 && first < TILE; first += LANES) {
        vec v[4];
        UNROLLED_FOR (int i = 0; i < tiles; i++) v[i] = load(x + i * TILE + first);
        far_butterflies(v, tiles);
        UNROLLED_FOR (int i = 0; i < tiles; i++) store(x + i * TILE + first, v[i]);
    }
}

static void hadamard(float *x, int size, int largest) {
    for (int block = largest; size; x += block, size -= block) {
        while (block > size) block /= 2;
        if (block == 4 * TILE) rotate_block(x, 4);
        else if (block == 2 * TILE) rotate_block(x, 2);
        else rotate_block(x, 1);
    }
}

/* Each output's products fill a vector, and LANES such vectors are summed into one together. */
SQ_INLINE void filter_rows(float *restrict y, const float *sums, const float *taps, size_t rate,
                           int rows, const int length) {
    for (int row = 0; row < rows; row += LANES, sums += LANES / PHASES * rate) {
        vec products[LANES];
        UNROLLED_FOR (size_t i = 0; i < LANES; i++) {
            const float *window = sums + i * rate / PHASES, *own = taps + i % PHASES * MOST_TAPS;
            products[i] = load(window) * load(own);
            UNROLLED_FOR (int k = LANES; k < length; k += LANES)
                products[i] += load(window + k) * load(own + k);
        }
        store(y + row, sums_of(products));
    }
}

static void filter(float *y, const float *sums, const float *taps, int length, int rate, int rows) {
    if (length <= MOST_TAPS / 2) filter_rows(y, sums, taps, (size_t)rate, rows, MOST_TAPS / 2);
    else filter_rows(y, sums, taps, (size_t)rate, rows, MOST_TAPS);
}
