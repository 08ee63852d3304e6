/* For a file that is larger than the memory: read the chosen experts, and keep the recent ones. */
#ifndef SQ_EXPERT_CACHE_H
#define SQ_EXPERT_CACHE_H

#include "session.h"

enum { UP_STACK, DOWN_STACK, STACKS };

void expert_cache_free(expert_cache *cache);

/* Call it once the running block's tokens have chosen. Returns how many experts `fetch_experts`
 * takes at a time. */
int plan_fetches(const sq_session *session);
/* Begin to read those experts from `first` to `last` that are chosen and not in memory. */
void fetch_experts(const sq_session *session, int first, int last);
/* Wait for one stack of those experts. Returns NULL if the file cannot be read. */
const sq_linear *await_stack(const sq_session *session, int stack);

#endif
