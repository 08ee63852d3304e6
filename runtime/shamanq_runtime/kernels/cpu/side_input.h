/* A second embedding, of which each block reads a part. */
#ifndef SQ_SIDE_INPUT_H
#define SQ_SIDE_INPUT_H

#include "session.h"

int embed_side(sq_session *session, const int32_t *ids);
/* Reads the stream, and writes `update`. */
int run_side_input(sq_session *session);

#endif
