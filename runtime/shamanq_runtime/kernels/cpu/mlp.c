#include "mlp.h"

enum { ACTIVATION_TASK = 2048 }; /* values */

typedef struct {
    const sq_session *session;
    int inner, parts;
} activation_job;

static void activate_part(void *argument, int task, int thread) {
    const activation_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    int each = round_up(ceil_div(job->inner, job->parts), PAIR), first = task % job->parts * each;
    float *x = s->up + (size_t)(task / job->parts) * job->inner * (1 + m->gated) + first;
    s->runner->kernels->activate(x, m->gated ? x + job->inner : NULL, m->activation,
                                 min_int(each, job->inner - first));
    (void)thread;
}

void activate_rows(sq_session *s, int rows, int inner) {
    activation_job job = {s, inner, ceil_div(inner, ACTIVATION_TASK)};
    begin_phase(s, SQ_ACTIVATION);
    run_job(s->runner, rows * job.parts, activate_part, &job);
}

static void finish_token(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_mlp *mlp = &s->block->mlp;
    int hidden = s->model->hidden;
    float *y = s->update + (size_t)token * hidden;
    if (mlp->out_gate.rows) s->runner->kernels->blend(y, sigmoid(s->up[token]), y, 0, hidden);
    if (mlp->out_norm.weight) apply_norm(s, y, y, mlp->out_norm, hidden);
    (void)thread;
}

int run_mlp(sq_session *s) {
    const sq_mlp *mlp = &s->block->mlp;
    size_t hidden = s->model->hidden, up_size = rows_of(mlp->up, mlp->up_count);
    if (run_layers(s, SQ_UP, mlp->up, mlp->up_count, s->normed, hidden, s->up)) return -1;
    activate_rows(s, s->tokens, mlp->down.columns);
    if (run_layers(s, SQ_DOWN, &mlp->down, 1, s->up, up_size, s->update)) return -1;
    if (mlp->out_gate.rows && run_layers(s, SQ_DOWN, &mlp->out_gate, 1, s->normed, hidden, s->up))
        return -1;
    if (mlp->out_gate.rows || mlp->out_norm.weight) run_job(s->runner, s->tokens, finish_token, s);
    return 0;
}
