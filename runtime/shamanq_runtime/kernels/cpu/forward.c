/* The forward pass of a pre-norm decoder, for any model that an sq_model describes. */
#include "attention.h"
#include "experts.h"
#include "filtered_shortlist.h"
#include "latent.h"
#include "mlp.h"
#include "recurrent.h"
#include "side_input.h"
#include "table.h"

typedef struct {
    sq_session *session;
    const int32_t *ids;
    sq_norm of_update, of_stream;
    float stream_scale;
} token_job;

static const sq_norm NO_NORM = {NULL, NULL};

static void embed_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    size_t hidden = m->hidden, position = s->positions[token];
    float *stream = s->stream + token * hidden;
    sq_table_lookup(&m->embedding, job->ids + token, 1, stream);
    for (size_t i = 0; i < hidden; i++)
        stream[i] = stream[i] * m->embedding_scale +
                    (m->positions ? m->positions[position * hidden + i] : 0);
    apply_norm(s, s->normed + token * hidden, stream, m->blocks->mixer_norm, m->hidden);
    float *cos_sin = s->cos_sin + (size_t)token * SQ_ROPES * s->cos_sin_size;
    for (const sq_rope *r = m->ropes; r < m->ropes + SQ_ROPES; r++, cos_sin += s->cos_sin_size)
        for (int i = 0; i < r->pairs; i++) {
            float angle = (float)position * r->frequencies[s->is_long[token]][i];
            cos_sin[i] = r->gain * portable_cos(angle);
            cos_sin[r->pairs + i] = r->gain * portable_sin(angle);
        }
    (void)thread;
}

static void add_and_norm_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    int hidden = s->model->hidden;
    size_t at = (size_t)token * hidden;
    float *stream = s->stream + at, *update = s->update + at;
    if (job->of_update.weight) apply_norm(s, update, update, job->of_update, hidden);
    s->runner->kernels->blend(stream, job->stream_scale, update,
                              job->stream_scale * s->model->update_scale, hidden);
    if (job->of_stream.weight) apply_norm(s, s->normed + at, stream, job->of_stream, hidden);
    (void)thread;
}

/* Add the waiting update to the stream, scale the sum, and norm it for the next layers. */
static void add_and_norm(sq_session *s, sq_norm of_update, float stream_scale, sq_norm of_stream) {
    begin_phase(s, SQ_NORMS);
    run_job(s->runner, s->tokens, add_and_norm_token,
            &(token_job){s, NULL, of_update, of_stream, stream_scale});
}

static int run_mixer(sq_session *s) {
    begin_phase(s, SQ_ATTENTION);
    if (s->block->mixer != SQ_ATTENDS) return run_recurrent(s);
    return s->block->attention.latent.rank ? attend_to_latents(s) : attend(s);
}

static int run_block(sq_session *s, sq_norm next_norm) {
    const sq_block *b = s->block;
    s->projected_size = rows_of(b->in, b->in_count);
    if (run_layers(s, SQ_QKV, b->in, b->in_count, s->normed, s->model->hidden, s->projected))
        return -1;
    if (run_mixer(s)) return -1;
    if (run_layers(s, SQ_OUT, &b->out, 1, s->mixed, b->out.columns, s->update)) return -1;
    if (!b->feed_norm.weight) { /* the block is only a mixer */
        add_and_norm(s, b->mixer_out_norm, b->stream_scale, next_norm);
        return 0;
    }
    add_and_norm(s, b->mixer_out_norm, 1, b->feed_norm);
    if (b->mlp.up_count && run_mlp(s)) return -1;
    int failed = b->experts.count ? run_experts(s) : 0;
    if (failed) return failed;
    if (s->model->side.size) {
        add_and_norm(s, b->feed_out_norm, 1, NO_NORM);
        if (run_side_input(s)) return -1;
    }
    add_and_norm(s, s->model->side.size ? b->side.norm : b->feed_out_norm, b->stream_scale,
                 next_norm);
    return 0;
}

/* Neighbouring tokens go through the head together, if all or none get a shortlist. */
static int run_head(sq_session *s, const sq_shortlist *shortlists, float *logits) {
    const sq_table *head = &s->model->head;
    size_t hidden = s->model->hidden, token = 0;
    int scored = 0;
    begin_phase(s, SQ_HEAD);
    for (const sq_span *span = s->spans; span < s->spans + s->span_count; span++) {
        token += span->tokens;
        memcpy(s->update + scored * hidden, s->normed + (token - span->scored) * hidden,
               span->scored * hidden * sizeof(float));
        scored += span->scored;
    }
    for (int first = 0, count; first < scored; first += count) {
        const sq_shortlist *lists = shortlists + first;
        int is_listed = is_worth_a_shortlist(head, lists->best);
        int most = is_listed ? min_int(scored - first, SHORTLISTS_AT_ONCE) : scored - first;
        for (count = 1; count < most; count++)
            if (is_worth_a_shortlist(head, lists[count].best) != is_listed) break;
        const float *x = s->update + first * hidden;
        float *y = logits + (size_t)first * head->rows;
        int failed = is_listed ? filtered_shortlist(s->runner, head, x, lists, count, y)
                               : sq_table_apply(s->runner, head, x, count, y);
        if (failed) return -1;
    }
    return 0;
}

int32_t sq_forward(sq_session *s, const sq_span *spans, int32_t count, const int32_t *ids,
                   const sq_shortlist *shortlists, float *logits) {
    const sq_model *m = s->model;
    int saturated = 0;
    s->saturated = &saturated;
    s->spans = spans;
    s->span_count = count;
    s->tokens = 0;
    for (const sq_span *span = spans; span < spans + count; span++)
        for (int i = 0; i < span->tokens; i++, s->tokens++) {
            s->positions[s->tokens] = span->start + i;
            s->is_long[s->tokens] = (uint8_t)span->is_long;
            s->exact[s->tokens] = (uint8_t)span->exact;
        }
    begin_phase(s, SQ_NORMS);
    run_job(s->runner, s->tokens, embed_token, &(token_job){.session = s, .ids = ids});
    if (m->side.size && embed_side(s, ids)) return -1;
    const sq_block *end = m->blocks + m->block_count;
    for (s->block = m->blocks; s->block < end; s->block++) {
        int failed = run_block(s, s->block + 1 < end ? s->block[1].mixer_norm : m->final_norm);
        if (failed) return failed;
    }
    return saturated ? SQ_SATURATED : run_head(s, shortlists, logits);
}

void sq_final_states(const sq_session *s, float *states) {
    memcpy(states, s->normed, (size_t)s->tokens * s->model->hidden * sizeof(float));
}
