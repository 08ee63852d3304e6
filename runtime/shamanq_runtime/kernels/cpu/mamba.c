/* Mamba-2: each head's matrix decays, and gains the outer product of a key B and a value x. The
 * query C reads it. A row holds the output's gates, x, B, C and the steps. */
#include "recurrent.h"

void mamba_step(const head_state *h, const float *x, float *y) {
    const sq_recurrent *r = h->mixer;
    const kernels *k = h->session->runner->kernels;
    const size_t key_floats = (size_t)r->key_heads * r->key_size;
    const size_t own_key = (size_t)h->head / (r->value_heads / r->key_heads) * r->key_size;
    const float *value = x + value_floats_of(r) + (size_t)h->head * r->value_size;
    const float *keys = x + 2 * value_floats_of(r);
    const float *queries = keys + key_floats;
    const float *steps = queries + key_floats;
    float step = softplus(steps[h->head] + r->step_bias[h->head]);
    step = fminf(fmaxf(step, r->least_step), r->most_step);
    k->delta_rule(&(delta_step){.state = h->state,
                                .query = queries + own_key,
                                .key = keys + own_key,
                                .value = value,
                                .y = y,
                                .decay = decay_of(r->rate[h->head], step),
                                .strength = step,
                                .key_size = r->key_size,
                                .value_size = r->value_size});
    k->blend(y, 1, value, r->skip[h->head], r->value_size);
}

void finish_mamba_token(const sq_session *s, int token) {
    const sq_recurrent *r = &s->block->recurrent;
    const int width = (int)value_floats_of(r);
    const int group = width / r->key_heads;
    float *gated = s->projected + token * s->projected_size;
    float *y = s->mixed + (size_t)token * width;
    s->runner->kernels->activate(gated, y, SQ_SILU, width);
    for (int first = 0; first < width; first += group)
        apply_norm(s, y + first, gated + first, (sq_norm){r->norm.weight + first, NULL}, group);
}
