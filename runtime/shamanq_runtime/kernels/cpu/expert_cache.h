/* For a file that is larger than the memory: read the chosen experts, and keep the recent ones. */
#ifndef SQ_EXPERT_CACHE_H
#define SQ_EXPERT_CACHE_H

#include "session.h"

enum { UP_STACK, DOWN_STACK, STACKS };

void expert_cache_free(expert_cache *cache);

/* All that follows is about the running block. */
int is_cached(const sq_session *session, int expert);
/* [STACKS], of which only the cached experts may be used */
const sq_linear *cached_stacks(const sq_session *session);
/* The most that one fetch reads. */
int experts_at_once(const sq_session *session);

/* Begin to read the experts of the session's groups from `ready` on, and return how many. Those
 * of the groups from `needed` to `ready` stay in the cache. */
int begin_fetch(const sq_session *session, int needed, int ready);
/* Wait for them. Returns -1 if the file cannot be read. */
int end_fetch(const sq_session *session);

#endif
