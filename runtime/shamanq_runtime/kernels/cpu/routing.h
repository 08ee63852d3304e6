/* From a router's logits to each token's experts. */
#ifndef SQ_ROUTING_H
#define SQ_ROUTING_H

#include "session.h"

/* Fills `choices` [chosen] with experts and their weights. `logits` [3 count] is also scratch. */
void choose_experts(const kernels *k, const sq_experts *experts, float *logits,
                    expert_choice *choices);

#endif
