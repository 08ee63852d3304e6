/* The mixers that keep a state of fixed size in place of a cache. */
#ifndef SQ_RECURRENT_H
#define SQ_RECURRENT_H

#include "session.h"

/* Reads `projected`, moves the sequences' states on, and writes `mixed`. */
int run_recurrent(sq_session *session);
size_t state_floats_of(const sq_recurrent *mixer);

/* One head of one span. Each kind of mixer takes it through the span's tokens. */
typedef struct {
    const sq_session *session;
    const sq_recurrent *mixer;
    int head;
    float *state; /* [key_size][value_size] */
} head_state;

/* `x` is a token's row of `projected`, after the convolution, and `y` the head's part of `mixed`.
 */
typedef void head_step(const head_state *head, const float *x, float *y);
head_step delta_net_step, mamba_step;

/* Gate and norm one token's row of `mixed`. */
void finish_mamba_token(const sq_session *session, int token);

SQ_INLINE size_t value_floats_of(const sq_recurrent *r) {
    return (size_t)r->value_heads * r->value_size;
}

SQ_INLINE float softplus(float x) { return x > 20 ? x : portable_log1p(portable_exp(x)); }

/* The limit keeps the state clear of subnormal numbers, which are slow. */
SQ_INLINE float decay_of(float rate, float step) { return portable_exp(-fminf(rate * step, 40)); }

#endif
