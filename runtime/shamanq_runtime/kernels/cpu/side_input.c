/* A second embedding of each token, of which every block reads its own part. */
#include "side_input.h"

typedef struct {
    const sq_session *session;
    const int32_t *ids;
} embedding_job;

static void embed_token(void *argument, int token, int thread) {
    const embedding_job *job = argument;
    const sq_session *s = job->session;
    const sq_side_embedding *side = &s->model->side;
    const kernels *k = s->runner->kernels;
    size_t width = side->table.columns;
    float *y = s->side + token * width, *projected = s->up + token * width;
    sq_table_lookup(&side->table, job->ids + token, 1, y);
    k->blend(projected, 1 / sqrtf((float)s->model->hidden), projected, 0, (int)width);
    for (size_t at = 0; at < width; at += side->size)
        apply_norm(s, projected + at, projected + at, side->norm, side->size);
    k->blend(y, sqrtf((float)side->size / 2), projected, sqrtf(0.5f), (int)width);
    (void)thread;
}

int embed_side(sq_session *s, const int32_t *ids) {
    const sq_model *m = s->model;
    if (run_layers(s, SQ_UP, &m->side.projection, 1, s->stream, m->hidden, s->up)) return -1;
    run_job(s->runner, s->tokens, embed_token, &(embedding_job){s, ids});
    return 0;
}

static void gate_token(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_model *m = s->model;
    size_t part = (size_t)token * m->block_count + (s->block - m->blocks);
    s->runner->kernels->activate(s->up + (size_t)token * m->side.size,
                                 s->side + part * m->side.size, m->activation, m->side.size);
    (void)thread;
}

int run_side_input(sq_session *s) {
    const sq_side_input *side = &s->block->side;
    if (run_layers(s, SQ_UP, &side->gate, 1, s->stream, s->model->hidden, s->up)) return -1;
    run_job(s->runner, s->tokens, gate_token, s);
    return run_layers(s, SQ_DOWN, &side->projection, 1, s->up, s->model->side.size, s->update);
}
