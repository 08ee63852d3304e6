/* Gated DeltaNet: each head keeps a matrix from keys to values, and corrects it at every token.
 * A row holds the queries, the keys, the values, the output's gates, the strengths and the steps.
 */
#include "recurrent.h"

#define KEY_EPSILON 1e-6f

static void to_length(float *y, const float *x, float length, int size) {
    float square = KEY_EPSILON;
    for (int i = 0; i < size; i++) square += x[i] * x[i];
    float gain = length / sqrtf(square);
    for (int i = 0; i < size; i++) y[i] = x[i] * gain;
}

void delta_net_step(const head_state *h, const float *x, float *y) {
    const sq_recurrent *r = h->mixer;
    const kernels *k = h->session->runner->kernels;
    const size_t key_floats = (size_t)r->key_heads * r->key_size;
    const size_t own_key = (size_t)h->head / (r->value_heads / r->key_heads) * r->key_size;
    const size_t own_value = (size_t)h->head * r->value_size;
    const float *values = x + 2 * key_floats;
    const float *gates = values + value_floats_of(r);
    const float *strengths = gates + value_floats_of(r);
    const float *steps = strengths + r->value_heads;
    float query[MOST_HEAD_SIZE], key[MOST_HEAD_SIZE], output[MOST_HEAD_SIZE];
    to_length(query, x + own_key, 1 / sqrtf((float)r->key_size), r->key_size);
    to_length(key, x + key_floats + own_key, 1, r->key_size);
    const float step = softplus(steps[h->head] + r->step_bias[h->head]);
    k->delta_rule(&(delta_step){.state = h->state,
                                .query = query,
                                .key = key,
                                .value = values + own_value,
                                .y = output,
                                .decay = decay_of(r->rate[h->head], step),
                                .strength = sigmoid(strengths[h->head]),
                                .corrects = 1,
                                .key_size = r->key_size,
                                .value_size = r->value_size});
    apply_norm(h->session, output, output, r->norm, r->value_size);
    memcpy(y, gates + own_value, r->value_size * sizeof *y);
    k->activate(y, output, SQ_SILU, r->value_size);
}
