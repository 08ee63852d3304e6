/* Filtered signs: what follows the sign product, and one row on its own. */
#ifndef SQ_FILTERED_H
#define SQ_FILTERED_H

#include "kernels.h"

enum { MOST_SEGMENT_SIGNS = 32 * TILE };

SQ_INLINE int signs_of(const sq_segment *s) { return s->rows * s->rate / PHASES; }
SQ_INLINE int end_of(const sq_segment *s) { return s->first_sign + round_up(signs_of(s), TILE); }

/* How many segments lie mostly before this row of signs. */
int segments_before(const sq_filter *f, int64_t sign_row);

/* y [segment->rows] = H F sums, where `sums` are the products of the segment's rows of signs.
 * The MOST_TAPS values after them are written over, to close the circle. */
void filter_segment(const kernels *k, const sq_filter *f, const sq_segment *segment, float *sums,
                    float *y);

/* y [columns] = one row of a matrix whose outputs are not rotated. */
void filtered_row(const sq_linear *matrix, int row, float *y);

#endif
