#include "filtered.h"

static const float *taps_of(const sq_filter *f, int rate, int phase) {
    return f->taps + ((rate - 1) * PHASES + phase) * MOST_TAPS;
}

int segments_before(const sq_filter *f, int64_t sign_row) {
    int low = 0, high = f->segment_count;
    while (low < high) {
        const sq_segment *s = &f->segments[(low + high) / 2];
        if (s->first_sign + signs_of(s) / 2 < sign_row) low = (low + high) / 2 + 1;
        else high = (low + high) / 2;
    }
    return low;
}

void filter_segment(const kernels *k, const sq_filter *f, const sq_segment *segment, float *sums,
                    float *y) {
    int signs = signs_of(segment);
    if (signs >= MOST_TAPS) memcpy(sums + signs, sums, MOST_TAPS * sizeof *sums);
    else
        for (int i = 0; i < MOST_TAPS; i++) sums[signs + i] = sums[i];
    k->filter(y, sums, taps_of(f, segment->rate, 0), f->length, segment->rate, segment->rows);
    if (f->out_rotation) k->hadamard(y, segment->rows, f->out_rotation);
}

void filtered_row(const sq_linear *matrix, int row, float *y) {
    const sq_filter *f = matrix->filter;
    const sq_segment *segment = &f->segments[row / SEGMENT_ROWS];
    const float *taps = taps_of(f, segment->rate, row % PHASES);
    const int width = round_up(matrix->columns, TILE);
    const float scale = from_half(matrix->s1[row]);
    for (int first = 0; first < width; first += GROUP_COLUMNS) {
        _Alignas(64) float values[GROUP_COLUMNS] = {0};
        int size = min_int(GROUP_COLUMNS, width - first);
        for (int k = 0; k < f->length; k++) {
            size_t sign = segment->first_sign +
                          (row % SEGMENT_ROWS * segment->rate / PHASES + k) % signs_of(segment);
            const uint8_t *bytes =
                f->signs + (sign / TILE * width + first) / 8 * TILE + sign % TILE;
            const float both[2] = {-taps[k] * scale, taps[k] * scale};
            for (int i = 0; i < size; i += 8, bytes += TILE)
                UNROLLED_FOR (int bit = 0; bit < 8; bit++)
                    values[i + bit] += both[*bytes >> bit & 1];
        }
        sq_portable.hadamard(values, size, f->in_rotation);
        sq_portable.scale(y + first, values, matrix->s2 + first, NULL,
                          min_int(size, matrix->columns - first));
    }
}
