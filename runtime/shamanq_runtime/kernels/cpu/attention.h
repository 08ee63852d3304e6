/* Attention, as a block's mixer. */
#ifndef SQ_ATTENTION_H
#define SQ_ATTENTION_H

#include "session.h"

/* Reads `projected`, extends the sequences' caches, and writes `mixed`. */
int attend(sq_session *session);

#endif
