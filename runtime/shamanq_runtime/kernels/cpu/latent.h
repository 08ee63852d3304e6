/* Latent attention, as a block's mixer. */
#ifndef SQ_LATENT_H
#define SQ_LATENT_H

#include "session.h"

/* Reads `projected`, extends the cache, and writes `mixed`. */
int attend_to_latents(sq_session *session);

#endif
