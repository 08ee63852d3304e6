/* Gated DeltaNet: each head keeps a matrix from keys to values, and corrects it at every token. */
#include "delta_net.h"

enum { CHANNELS_AT_ONCE = 512 };
#define KEY_EPSILON 1e-6f

static size_t channels_of(const sq_delta_net *n) {
    return 2 * (size_t)n->key_heads * n->key_size + (size_t)n->value_heads * n->value_size;
}

static size_t matrix_floats(const sq_delta_net *n) { return (size_t)n->key_size * n->value_size; }

/* The heads' matrices, and then the last inputs of the convolution: a ring of `taps` rows. */
size_t delta_state_floats(const sq_delta_net *n) {
    return n->value_heads * matrix_floats(n) + n->taps * channels_of(n);
}

static float *state_of(const sq_session *s, const sq_span *span) {
    return span->state + s->places[s->block - s->model->blocks].state;
}

static float *draft_input_of(const sq_session *s, const sq_span *span, int draft) {
    return span->draft_inputs + draft * s->draft_floats +
           s->places[s->block - s->model->blocks].draft;
}

static float *first_row_of(const sq_session *s, const sq_span *span, float *rows, size_t size) {
    for (const sq_span *before = s->spans; before < span; before++) rows += before->tokens * size;
    return rows;
}

static int parts_of(const sq_delta_net *n) {
    return ceil_div((int)channels_of(n), CHANNELS_AT_ONCE);
}

static void convolve_task(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_delta_net *n = &s->block->delta_net;
    const sq_span *span = s->spans + task / parts_of(n);
    size_t channels = channels_of(n), first = (size_t)(task % parts_of(n)) * CHANNELS_AT_ONCE;
    int size = min_int(CHANNELS_AT_ONCE, (int)(channels - first));
    float *ring = state_of(s, span) + n->value_heads * matrix_floats(n) + first;
    float *x = first_row_of(s, span, s->projected, s->projected_size) + first;
    const int end = span->start + span->tokens;
    size_t stride = channels;
    for (int at = span->start; at < end; at++, x += s->projected_size) {
        if (at == end - span->drafts) {
            float *copy = scratch_of(s->runner, thread);
            for (int tap = 0; tap < n->taps; tap++)
                memcpy(copy + tap * size, ring + tap * channels, size * sizeof *copy);
            ring = copy, stride = size;
        }
        memcpy(ring + at % n->taps * stride, x, size * sizeof *x);
        memset(x, 0, size * sizeof *x);
        for (int back = 0; back < n->taps && back <= at; back++)
            s->runner->kernels->add_products(
                x, n->convolution + (n->taps - 1 - back) * channels + first,
                ring + (at - back) % n->taps * stride, size);
        s->runner->kernels->activate(x, NULL, s->model->activation, size);
    }
}

static void to_length(float *y, const float *x, float length, int size) {
    float square = KEY_EPSILON;
    for (int i = 0; i < size; i++) square += x[i] * x[i];
    float gain = length / sqrtf(square);
    for (int i = 0; i < size; i++) y[i] = x[i] * gain;
}

static float softplus(float x) { return x > 20 ? x : portable_log1p(portable_exp(x)); }

static void head_task(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_delta_net *n = &s->block->delta_net;
    const kernels *k = s->runner->kernels;
    const sq_span *span = s->spans + task / n->value_heads;
    size_t head = task % n->value_heads, key_head = head / (n->value_heads / n->key_heads);
    size_t keys = (size_t)n->key_heads * n->key_size,
           values = (size_t)n->value_heads * n->value_size;
    float query[MOST_HEAD_SIZE], key[MOST_HEAD_SIZE], output[MOST_HEAD_SIZE];
    delta_step step = {.state = state_of(s, span) + head * matrix_floats(n),
                       .query = query,
                       .key = key,
                       .y = output,
                       .key_size = n->key_size,
                       .value_size = n->value_size};
    if (!span->start) memset(step.state, 0, matrix_floats(n) * sizeof(float));
    const float *x = first_row_of(s, span, s->projected, s->projected_size);
    float *y = first_row_of(s, span, s->mixed, values) + head * n->value_size;
    for (int t = 0; t < span->tokens; t++, x += s->projected_size, y += values) {
        if (t == span->tokens - span->drafts)
            step.state =
                memcpy(scratch_of(s->runner, thread), step.state, matrix_floats(n) * sizeof(float));
        const float *gates = x + 2 * keys + values, *strengths = gates + values;
        to_length(query, x + key_head * n->key_size, 1 / sqrtf((float)n->key_size), n->key_size);
        to_length(key, x + keys + key_head * n->key_size, 1, n->key_size);
        step.value = x + 2 * keys + head * n->value_size;
        step.strength = sigmoid(strengths[head]);
        float fall =
            n->rate[head] * softplus(strengths[n->value_heads + head] + n->step_bias[head]);
        step.decay = portable_exp(-fminf(fall, 40)); /* and so clear of subnormal numbers */
        k->delta_rule(&step);
        apply_norm(s, output, output, n->norm, n->value_size);
        memcpy(y, gates + head * n->value_size, n->value_size * sizeof *y);
        k->activate(y, output, SQ_SILU, n->value_size);
    }
}

static void run_tokens(sq_session *s) {
    const sq_delta_net *n = &s->block->delta_net;
    run_job(s->runner, s->span_count * parts_of(n), convolve_task, s);
    run_job(s->runner, s->span_count * n->value_heads, head_task, s);
}

/* Drafts run on copies of the state. Their inputs are kept, so that the right ones can run again.
 */
int run_delta_net(sq_session *s) {
    const sq_delta_net *n = &s->block->delta_net;
    size_t copied = matrix_floats(n) + (size_t)n->taps * CHANNELS_AT_ONCE;
    if (reserve_scratch(s->runner, copied * sizeof(float))) return -1;
    const float *x = s->projected;
    for (const sq_span *span = s->spans; span < s->spans + s->span_count; span++) {
        x += (span->tokens - span->drafts) * s->projected_size;
        for (int draft = 0; draft < span->drafts; draft++, x += s->projected_size)
            memcpy(draft_input_of(s, span, draft), x, s->projected_size * sizeof *x);
    }
    run_tokens(s);
    return 0;
}

void sq_keep_drafts(sq_session *s, const sq_span *span) {
    const sq_model *m = s->model;
    s->spans = span, s->span_count = 1;
    begin_phase(s, SQ_ATTENTION);
    for (s->block = m->blocks; s->block < m->blocks + m->block_count; s->block++) {
        if (s->block->mixer != SQ_DELTA_NET) continue;
        s->projected_size = rows_of(s->block->in, s->block->in_count);
        for (int t = 0; t < span->tokens; t++)
            memcpy(s->projected + t * s->projected_size, draft_input_of(s, span, t),
                   s->projected_size * sizeof(float));
        run_tokens(s);
    }
}
