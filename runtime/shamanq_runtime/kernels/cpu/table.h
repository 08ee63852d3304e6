/* A token table as the head. */
#ifndef SQ_TABLE_H
#define SQ_TABLE_H

#include "product.h"

SQ_INLINE sign_matrix matrix_of(const sq_table *table, const sq_grid *grid) {
    return (sign_matrix){grid->planes, grid->rows, table->columns, grid->bits};
}

/* Writes what the grids multiply, and returns what the mean row adds to every logit. */
float prepare_head_input(const sq_table *table, const float *x, float *scaled);

/* For each tile of `all`, a bit for each row that is not stored again as a frequent one. */
uint32_t *find_own_rows(const sq_table *table);

int is_worth_a_shortlist(const sq_table *table, int best);

/* As sq_table_apply, for the `best` highest logits among the first `among` rows, and for some
 * others. The rest are minus infinity. */
int shortlist(sq_runner *runner, const sq_table *table, const uint32_t *own_rows, const float *x,
              int tokens, int best, int among, float *y);

#endif
