/* The shortlist of a head that is a grid of bit planes. */
#ifndef SQ_GRID_SHORTLIST_H
#define SQ_GRID_SHORTLIST_H

#include "runner.h"

/* For each tile of the first grid, a bit for each row that is not stored again as a frequent one.
 * The caller frees it. */
uint32_t *find_own_rows(const sq_table *table);

/* For so many tokens; x and y are as in sq_table_apply. */
int grid_shortlist(sq_runner *runner, const sq_table *table, const uint32_t *own_rows,
                   const float *x, const sq_shortlist *wanted, int tokens, float *y);

#endif
