/* A mixture of experts. */
#ifndef SQ_EXPERTS_H
#define SQ_EXPERTS_H

#include "session.h"

/* Reads `normed`, and adds to the MLP's `update`. */
int run_experts(sq_session *session);

#endif
