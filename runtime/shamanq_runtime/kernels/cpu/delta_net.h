/* Gated DeltaNet, as a block's mixer. */
#ifndef SQ_DELTA_NET_H
#define SQ_DELTA_NET_H

#include "session.h"

/* Reads `projected`, moves the sequences' states on, and writes `mixed`. */
int run_delta_net(sq_session *session);
size_t delta_state_floats(const sq_delta_net *net);

#endif
