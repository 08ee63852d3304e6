/* A token table as the head. */
#ifndef SQ_TABLE_H
#define SQ_TABLE_H

#include "product.h"

SQ_INLINE sign_matrix matrix_of(const sq_table *table, const sq_grid *grid) {
    return (sign_matrix){grid->planes, grid->rows, table->columns, grid->bits};
}

/* Writes what the grids multiply, and returns what the mean row adds to every logit. */
float prepare_head_input(const sq_table *table, const float *x, float *scaled);

/* For each tile of the first grid, a bit for each row that is not stored again as a frequent one.
 */
uint32_t *find_own_rows(const sq_table *table);

enum { SHORTLISTS_AT_ONCE = 16 };

int is_worth_a_shortlist(const sq_table *table, int best);

/* The shortlists of so many tokens; x and y are as in sq_table_apply. */
int filtered_shortlist(sq_runner *runner, const sq_table *table, const float *x,
                       const sq_shortlist *wanted, int tokens, float *y);
int grid_shortlist(sq_runner *runner, const sq_table *table, const uint32_t *own_rows,
                   const float *x, const sq_shortlist *wanted, int tokens, float *y);

#endif
