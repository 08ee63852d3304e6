#include "mlp.h"

enum { ACTIVATION_TASK = 2048, CLAMPED_AT_ONCE = 256 }; /* values */

typedef struct {
    const sq_session *session;
    float *rows;
    int inner, parts;
} activation_job;

static void activate_part(void *argument, int task, int thread) {
    const activation_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    int each = round_up(ceil_div(job->inner, job->parts), PAIR), first = task % job->parts * each;
    float *x = job->rows + (size_t)(task / job->parts) * job->inner * (1 + m->gated) + first;
    s->runner->kernels->activate(x, m->gated ? x + job->inner : NULL, m->activation,
                                 min_int(each, job->inner - first));
    (void)thread;
}

/* g sigmoid(alpha g) (u + 1), where the row holds g and u in turn, and both are clamped. */
static void activate_clamped_row(void *argument, int row, int thread) {
    const activation_job *job = argument;
    const sq_session *s = job->session;
    const float alpha = s->model->gate_alpha, limit = s->model->gate_limit;
    float *x = job->rows + (size_t)row * job->inner * 2;
    for (int first = 0; first < job->inner; first += CLAMPED_AT_ONCE) {
        const int size = min_int(CLAMPED_AT_ONCE, job->inner - first);
        float gates[CLAMPED_AT_ONCE], factors[CLAMPED_AT_ONCE];
        for (int i = 0; i < size; i++) {
            float gate = x[2 * (first + i)], up = x[2 * (first + i) + 1];
            up = up > limit ? limit : up < -limit ? -limit : up;
            gates[i] = alpha * (gate > limit ? limit : gate);
            factors[i] = (up + 1) / alpha;
        }
        s->runner->kernels->activate(gates, factors, SQ_SILU, size);
        memcpy(x + first, gates, size * sizeof *x);
    }
    (void)thread;
}

void activate_rows(sq_session *s, int first_row, int rows, int inner) {
    float *first = s->up + (size_t)first_row * inner * (1 + s->model->gated);
    activation_job job = {s, first, inner, ceil_div(inner, ACTIVATION_TASK)};
    begin_phase(s, SQ_ACTIVATION);
    if (s->model->gate_alpha != 0) run_job(s->runner, rows, activate_clamped_row, &job);
    else run_job(s->runner, rows * job.parts, activate_part, &job);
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
    activate_rows(s, 0, s->tokens, mlp->down.columns);
    if (run_layers(s, SQ_DOWN, &mlp->down, 1, s->up, up_size, s->update)) return -1;
    if (mlp->out_gate.rows && run_layers(s, SQ_DOWN, &mlp->out_gate, 1, s->normed, hidden, s->up))
        return -1;
    if (mlp->out_gate.rows || mlp->out_norm.weight) run_job(s->runner, s->tokens, finish_token, s);
    return 0;
}
