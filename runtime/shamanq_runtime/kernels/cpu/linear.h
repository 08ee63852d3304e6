/* Linear layers: filtered signs, two sign products for each stage of factors, or a small dense
 * matrix. */
#ifndef SQ_LINEAR_H
#define SQ_LINEAR_H

#include "product.h"

typedef struct {
    const sq_linear *layer;
    int expert;
    const float *x;
    float *y;
    size_t x_stride, y_stride;
    const uint8_t *exact; /* [tokens]: those that keep all remainders; NULL is all of them */
} linear_call;

SQ_INLINE size_t rows_of(const sq_linear *layers, int count) {
    size_t rows = 0;
    for (int i = 0; i < count; i++) rows += layers[i].rows;
    return rows;
}

/* Independent calls, each on so many tokens, run together. */
int run_calls(sq_runner *runner, const linear_call *calls, int count, int tokens);

/* Layers that share the input x. Their outputs lie side by side in each row of y. */
int run_linears(sq_runner *runner, const sq_linear *layers, int count, const float *x,
                size_t x_stride, int tokens, const uint8_t *exact, float *y);

#endif
