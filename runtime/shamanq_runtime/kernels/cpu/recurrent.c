/* What all recurrent mixers share: a short convolution over time, the heads' states, and drafts.
 * A sequence's state holds each head's matrix, and then a ring of the convolution's last inputs. */
#include "recurrent.h"

enum { CHANNELS_AT_ONCE = 512 };

static size_t matrix_floats(const sq_recurrent *r) { return (size_t)r->key_size * r->value_size; }

size_t state_floats_of(const sq_recurrent *r) {
    return r->value_heads * matrix_floats(r) + (size_t)r->taps * r->channels;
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

static int parts_of(const sq_recurrent *r) { return ceil_div(r->channels, CHANNELS_AT_ONCE); }

static void convolve_task(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_recurrent *r = &s->block->recurrent;
    const kernels *k = s->runner->kernels;
    const sq_span *span = s->spans + task / parts_of(r);
    const size_t channels = r->channels;
    const size_t first = (size_t)(task % parts_of(r)) * CHANNELS_AT_ONCE;
    const int size = min_int(CHANNELS_AT_ONCE, (int)(channels - first));
    const int end = span->start + span->tokens;
    float *ring = state_of(s, span) + r->value_heads * matrix_floats(r) + first;
    float *x = first_row_of(s, span, s->projected, s->projected_size) + r->first_channel + first;
    size_t stride = channels;
    for (int at = span->start; at < end; at++, x += s->projected_size) {
        if (at == end - span->drafts) {
            float *copy = scratch_of(s->runner, thread);
            for (int tap = 0; tap < r->taps; tap++)
                memcpy(copy + tap * size, ring + tap * channels, size * sizeof *copy);
            ring = copy;
            stride = size;
        }
        memcpy(ring + at % r->taps * stride, x, size * sizeof *x);
        if (r->convolution_bias) memcpy(x, r->convolution_bias + first, size * sizeof *x);
        else memset(x, 0, size * sizeof *x);
        for (int back = 0; back < r->taps && back <= at; back++)
            k->add_products(x, r->convolution + (r->taps - 1 - back) * channels + first,
                            ring + (at - back) % r->taps * stride, size);
        if (s->block->mixer == SQ_DELTA_NET) k->activate(x, NULL, s->model->activation, size);
        if (s->block->mixer == SQ_MAMBA) k->activate(x, NULL, SQ_SILU, size);
    }
}

static void head_task(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_recurrent *r = &s->block->recurrent;
    const sq_span *span = s->spans + task / r->value_heads;
    const size_t matrix_bytes = matrix_floats(r) * sizeof(float);
    head_step *step = s->block->mixer == SQ_MAMBA ? mamba_step : delta_net_step;
    head_state head = {.session = s, .mixer = r, .head = task % r->value_heads};
    head.state = state_of(s, span) + head.head * matrix_floats(r);
    if (!span->start) memset(head.state, 0, matrix_bytes);
    const float *x = first_row_of(s, span, s->projected, s->projected_size);
    float *y = first_row_of(s, span, s->mixed, value_floats_of(r)) + head.head * r->value_size;
    for (int t = 0; t < span->tokens; t++, x += s->projected_size, y += value_floats_of(r)) {
        if (t == span->tokens - span->drafts)
            head.state = memcpy(scratch_of(s->runner, thread), head.state, matrix_bytes);
        step(&head, x, y);
    }
}

static void advance_states(sq_session *s) {
    const sq_recurrent *r = &s->block->recurrent;
    run_job(s->runner, s->span_count * parts_of(r), convolve_task, s);
    if (r->value_heads) run_job(s->runner, s->span_count * r->value_heads, head_task, s);
}

/* A short convolution has no heads. Its row holds the input's gates, the output's, and the input.
 */
static void gate_input(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const int channels = s->block->recurrent.channels;
    const float *restrict gates = s->projected + token * s->projected_size;
    float *restrict x = s->projected + token * s->projected_size + 2 * channels;
    for (int i = 0; i < channels; i++) x[i] *= gates[i];
    (void)thread;
}

static void gate_output(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const int channels = s->block->recurrent.channels;
    const float *gates = s->projected + token * s->projected_size + channels;
    float *y = memset(s->mixed + (size_t)token * channels, 0, channels * sizeof *y);
    s->runner->kernels->add_products(y, gates, gates + channels, channels);
    (void)thread;
}

static void finish_mamba(void *argument, int token, int thread) {
    finish_mamba_token(argument, token);
    (void)thread;
}

/* Drafts run on copies of the state. Their inputs are kept, so the right ones can run again. */
static void keep_draft_inputs(const sq_session *s) {
    const float *x = s->projected;
    for (const sq_span *span = s->spans; span < s->spans + s->span_count; span++) {
        x += (span->tokens - span->drafts) * s->projected_size;
        for (int draft = 0; draft < span->drafts; draft++, x += s->projected_size)
            memcpy(draft_input_of(s, span, draft), x, s->projected_size * sizeof *x);
    }
}

int run_recurrent(sq_session *s) {
    const sq_recurrent *r = &s->block->recurrent;
    const int kind = s->block->mixer;
    size_t copied = matrix_floats(r) + (size_t)r->taps * CHANNELS_AT_ONCE;
    if (reserve_scratch(s->runner, copied * sizeof(float))) return -1;
    if (kind == SQ_SHORT_CONVOLUTION) run_job(s->runner, s->tokens, gate_input, s);
    keep_draft_inputs(s);
    advance_states(s);
    if (kind == SQ_SHORT_CONVOLUTION) run_job(s->runner, s->tokens, gate_output, s);
    if (kind == SQ_MAMBA) run_job(s->runner, s->tokens, finish_mamba, s);
    return 0;
}

void sq_keep_drafts(sq_session *s, const sq_span *span) {
    const sq_model *m = s->model;
    s->spans = span;
    s->span_count = 1;
    begin_phase(s, SQ_ATTENTION);
    for (s->block = m->blocks; s->block < m->blocks + m->block_count; s->block++) {
        if (s->block->mixer == SQ_ATTENDS) continue;
        s->projected_size = rows_of(s->block->in, s->block->in_count);
        for (int t = 0; t < span->tokens; t++)
            memcpy(s->projected + t * s->projected_size, draft_input_of(s, span, t),
                   s->projected_size * sizeof(float));
        advance_states(s);
    }
}
