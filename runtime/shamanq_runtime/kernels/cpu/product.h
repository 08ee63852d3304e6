/* Products of packed sign matrices with a batch of inputs, spread over the threads. */
#ifndef SQ_PRODUCT_H
#define SQ_PRODUCT_H

#include "tiles.h"

enum { MOST_PRODUCTS = 64 };

/* y = out_scale * (sum over planes p of 2^p S_p (in_scale * x)) + bias
 * With a filter, y = out_scale * (H F S H (in_scale * x)) + bias, and it has `outputs` values. */
typedef struct {
    sign_matrix matrix;
    const sq_filter *filter;
    int outputs;
    const sq_half *in_scale, *out_scale; /* either may be NULL */
    const float *bias;                   /* may be NULL; needs out_scale */
    const float *x;
    float *y;
    size_t x_stride, y_stride;
    int fine;                   /* keep the remainders of all sums */
    const uint8_t *fine_tokens; /* [tokens] or NULL: keep those of these tokens */
    uint8_t *found_outliers;    /* [tokens] or NULL: is set to which tokens had remainders */
} sign_product;

/* The product that gives a filtered layer's output; the caller adds where x and y are. */
sign_product filtered_product(const sq_linear *layer, int expert);

/* Independent products run as one job, so the threads meet once for all of them. Neighbours whose
 * scaled inputs are the same share their tables. */
int run_products(sq_runner *runner, const sign_product *products, int count, int tokens);


#endif
