/* The dense feed-forward layer. */
#ifndef SQ_MLP_H
#define SQ_MLP_H

#include "session.h"

/* Reads `normed`, and writes `update`. */
int run_mlp(sq_session *session);
/* In place, on so many rows of `up`. */
void activate_rows(sq_session *session, int first_row, int rows, int inner);

#endif
