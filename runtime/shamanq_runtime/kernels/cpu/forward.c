/* The forward pass of a pre-norm decoder, for any model that an sq_model describes. */
#include "linear.h"
#include "session.h"
#include "table.h"

enum { ACTIVATION_TASK = 2048 }; /* values */

static void begin_phase(sq_session *s, int phase) {
    s->runner->tally = s->tallies ? s->tallies + phase : NULL;
}

typedef struct {
    sq_session *session;
    const int32_t *ids;
    sq_norm of_update, of_stream;
} token_job;

static void embed_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    size_t hidden = m->hidden, position = s->positions[token];
    float *stream = s->stream + token * hidden, *update = s->update + token * hidden;
    sq_table_lookup(&m->embedding, job->ids + token, 1, update);
    for (size_t i = 0; i < hidden; i++) {
        update[i] *= m->embedding_scale;
        stream[i] = m->positions ? m->positions[position * hidden + i] : 0;
    }
    int half = m->head_size / 2;
    for (int rope = 0; rope < SQ_ROPES; rope++) {
        float *turns = s->turns + ((size_t)token * SQ_ROPES + rope) * m->head_size;
        for (int i = 0; m->ropes[rope].frequencies && i < half; i++) {
            float angle = (float)position * m->ropes[rope].frequencies[i];
            turns[i] = m->ropes[rope].gain * cosf(angle);
            turns[half + i] = m->ropes[rope].gain * sinf(angle);
        }
    }
    (void)thread;
}

static void settle_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    const kernels *k = s->runner->kernels;
    size_t at = (size_t)token * m->hidden;
    float *stream = s->stream + at, *update = s->update + at;
    if (job->of_update.weight)
        k->normalize(update, update, job->of_update, m->centered_norm, m->norm_epsilon, m->hidden);
    k->blend(stream, 1, update, 1, m->hidden);
    k->normalize(s->normed + at, stream, job->of_stream, m->centered_norm, m->norm_epsilon,
                 m->hidden);
    (void)thread;
}

/* Add the waiting update to the stream, and norm the stream for the next layers. */
static void settle(sq_session *s, sq_norm of_update, sq_norm of_stream) {
    token_job job = {.session = s, .of_update = of_update, .of_stream = of_stream};
    begin_phase(s, SQ_NORMS);
    run_job(s->runner, s->tokens, settle_token, &job);
}

static int activation_parts(const sq_session *s) {
    return ceil_div(s->model->inner, ACTIVATION_TASK);
}

static void activate_part(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_model *m = s->model;
    int parts = activation_parts(s), each = round_up(ceil_div(m->inner, parts), PAIR);
    int first = task % parts * each;
    float *x = s->up + task / parts * s->up_size + first;
    s->runner->kernels->activate(x, m->gated ? x + m->inner : NULL, m->activation,
                                 min_int(each, m->inner - first));
    (void)thread;
}

static int run_layers(sq_session *s, int phase, const sq_linear *layers, int count, const float *x,
                      size_t x_stride, float *y) {
    begin_phase(s, phase);
    return run_linears(s->runner, layers, count, x, x_stride, s->tokens, s->exact, y);
}

static int run_block(sq_session *s, const sq_block *b) {
    size_t hidden = s->model->hidden;
    if (run_layers(s, SQ_QKV, b->qkv, b->qkv_count, s->normed, hidden, s->qkv)) return -1;
    begin_phase(s, SQ_ATTENTION);
    if (attend(s) || run_layers(s, SQ_OUT, &b->out, 1, s->attended, b->out.columns, s->update))
        return -1;
    settle(s, b->attention_out_norm, b->mlp_norm);
    if (run_layers(s, SQ_UP, b->up, b->up_count, s->normed, hidden, s->up)) return -1;
    begin_phase(s, SQ_ACTIVATION);
    run_job(s->runner, s->tokens * activation_parts(s), activate_part, s);
    return run_layers(s, SQ_DOWN, &b->down, 1, s->up, s->up_size, s->update);
}

/* Neighbouring spans go through the head together, if all or none get a shortlist. */
static int run_head(sq_session *s, float *logits) {
    const sq_table *head = &s->model->head;
    const sq_span *end = s->spans + s->span_count;
    size_t hidden = s->model->hidden, token = 0;
    const sq_span *listed[SHORTLISTS_AT_ONCE];
    int waiting = 0;
    begin_phase(s, SQ_HEAD);
    for (const sq_span *span = s->spans; span < end; span++) {
        token += span->tokens;
        memcpy(s->update + waiting * hidden, s->normed + (token - span->scored) * hidden,
               span->scored * hidden * sizeof(float));
        int lists = is_worth_a_shortlist(head, span->best);
        if (lists) listed[waiting] = span;
        waiting += span->scored;
        int goes_on = span + 1 < end && is_worth_a_shortlist(head, span[1].best) == lists;
        if (!waiting || (goes_on && !(lists && waiting == SHORTLISTS_AT_ONCE))) continue;
        if (lists ? shortlist(s->runner, head, s->own_rows, s->update, listed, waiting, logits)
                  : sq_table_apply(s->runner, head, s->update, waiting, logits))
            return -1;
        logits += (size_t)waiting * head->rows;
        waiting = 0;
    }
    return 0;
}

int32_t sq_forward(sq_session *s, const sq_span *spans, int32_t count, const int32_t *ids,
                   float *logits) {
    const sq_model *m = s->model;
    s->spans = spans;
    s->span_count = count;
    s->tokens = 0;
    for (const sq_span *span = spans; span < spans + count; span++)
        for (int i = 0; i < span->tokens; i++, s->tokens++) {
            s->positions[s->tokens] = span->start + i;
            s->exact[s->tokens] = (uint8_t)span->exact;
        }
    begin_phase(s, SQ_NORMS);
    run_job(s->runner, s->tokens, embed_token, &(token_job){.session = s, .ids = ids});
    sq_norm of_update = {NULL, NULL};
    for (s->block = 0; s->block < m->block_count; s->block++) {
        const sq_block *block = &m->blocks[s->block];
        settle(s, of_update, block->attention_norm);
        if (run_block(s, block)) return -1;
        of_update = block->mlp_out_norm;
    }
    settle(s, of_update, m->final_norm);
    return run_head(s, logits);
}
