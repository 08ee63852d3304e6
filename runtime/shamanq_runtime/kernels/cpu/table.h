/* A token table as the head. */
#ifndef SQ_TABLE_H
#define SQ_TABLE_H

#include "product.h"


/* Writes x times the column scales, and returns what the mean row adds to every logit. */
float prepare_head_input(const sq_table *table, const float *x, float *scaled);

enum { SHORTLISTS_AT_ONCE = 16 };

int is_worth_a_shortlist(const sq_table *table, int best);

#endif
