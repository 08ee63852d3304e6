/* The shortlist of a head of filtered signs. */
#ifndef SQ_FILTERED_SHORTLIST_H
#define SQ_FILTERED_SHORTLIST_H

#include "runner.h"

/* For so many tokens; x and y are as in sq_table_apply. */
int filtered_shortlist(sq_runner *runner, const sq_table *table, const float *x,
                       const sq_shortlist *wanted, int tokens, float *y);

#endif
