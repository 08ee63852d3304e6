/* A token table as the head. */
#ifndef SQ_TABLE_H
#define SQ_TABLE_H

#include "product.h"

SQ_INLINE sign_matrix matrix_of(const sq_table *table, const sq_grid *grid) {
    return (sign_matrix){grid->planes, grid->rows, table->columns, grid->bits};
}

/* Writes what the grids multiply, and returns what the mean row adds to every logit. */
float prepare_head_input(const sq_table *table, const float *x, float *scaled);

enum { SHORTLISTS_AT_ONCE = 16 };

int is_worth_a_shortlist(const sq_table *table, int best);

#endif
