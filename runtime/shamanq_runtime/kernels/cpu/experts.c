/* A mixture of experts. Tokens are sorted by expert, so only chosen experts are read, each once. */
#include "experts.h"

#include "mlp.h"

static float *row_of(const sq_session *s, float *rows, size_t index) {
    return rows + index * s->model->hidden;
}

static expert_choice *choices_of(const sq_session *s, int token) {
    return s->choices + (size_t)token * s->block->experts.chosen;
}

static void norm_for_router(void *argument, int token, int thread) {
    const sq_session *s = argument;
    apply_norm(s, row_of(s, s->normed, token), row_of(s, s->stream, token),
               s->block->experts.router_norm, s->model->hidden);
    (void)thread;
}

static void choose(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_experts *e = &s->block->experts;
    expert_choice *choices = choices_of(s, token);
    float *chances = s->projected + (size_t)token * e->count, peak, kept = 0;
    float total = s->runner->kernels->exponentiate(chances, e->count, &peak);
    for (int i = 0; i < e->chosen; i++) {
        int best = 0;
        for (int expert = 1; expert < e->count; expert++)
            if (chances[expert] > chances[best] || chances[best] < 0) best = expert;
        choices[i] = (expert_choice){best, 0, chances[best]};
        kept += chances[best];
        chances[best] = -1;
    }
    for (expert_choice *c = choices; c < choices + e->chosen; c++)
        c->weight *= (e->scales ? e->scales[c->expert] : 1) / (e->normalizes ? kept : total);
    (void)thread;
}

static void sort_choices(sq_session *s) {
    const sq_experts *e = &s->block->experts;
    int *starts = s->expert_slots, slots = s->tokens * e->chosen;
    memset(starts, 0, (e->count + 1) * sizeof *starts);
    for (int i = 0; i < slots; i++) starts[s->choices[i].expert]++;
    for (int expert = 0; expert < e->count; expert++) starts[expert + 1] += starts[expert];
    for (int i = slots - 1; i >= 0; i--) s->choices[i].slot = --starts[s->choices[i].expert];
}

static void hand_out(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_experts *e = &s->block->experts;
    float *x = row_of(s, s->normed, token);
    if (e->in_norm.weight)
        apply_norm(s, x, row_of(s, s->stream, token), e->in_norm, s->model->hidden);
    for (const expert_choice *c = choices_of(s, token); c < choices_of(s, token + 1); c++) {
        memcpy(row_of(s, s->routed, c->slot), x, s->model->hidden * sizeof *x);
        s->exact[s->tokens + c->slot] = s->exact[token];
    }
    (void)thread;
}

/* Experts with equally many tokens share their jobs. In decode that is all of them. */
static int run_stack(sq_session *s, const sq_linear *stack, const float *x, size_t x_stride,
                     float *y) {
    const int *starts = s->expert_slots, experts = s->block->experts.count;
    linear_call calls[MOST_PRODUCTS];
    for (int tokens = 1, next; tokens <= s->tokens * s->block->experts.chosen; tokens = next) {
        int count = 0;
        next = INT32_MAX;
        for (int expert = 0; expert < experts; expert++) {
            size_t slot = starts[expert];
            int own = starts[expert + 1] - starts[expert];
            if (own > tokens) next = min_int(next, own);
            if (own == tokens)
                calls[count++] = (linear_call){
                    stack,    expert,      x + slot * x_stride,        y + slot * stack->rows,
                    x_stride, stack->rows, s->exact + s->tokens + slot};
            if (count < MOST_PRODUCTS && expert + 1 < experts) continue;
            if (run_calls(s->runner, calls, count, tokens)) return -1;
            count = 0;
        }
    }
    return 0;
}

static void collect(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_experts *e = &s->block->experts;
    const kernels *k = s->runner->kernels;
    int hidden = s->model->hidden;
    float *sum = row_of(s, s->normed, token), *update = row_of(s, s->update, token);
    memset(sum, 0, hidden * sizeof *sum);
    for (const expert_choice *c = choices_of(s, token); c < choices_of(s, token + 1); c++)
        k->blend(sum, 1, row_of(s, s->routed, c->slot), c->weight, hidden);
    if (e->out_norm.weight) apply_norm(s, sum, sum, e->out_norm, hidden);
    if (s->block->mlp.up_count) k->blend(update, 1, sum, 1, hidden);
    else memcpy(update, sum, hidden * sizeof *sum);
    (void)thread;
}

int run_experts(sq_session *s) {
    const sq_experts *e = &s->block->experts;
    size_t hidden = s->model->hidden;
    if (e->router_norm.weight) run_job(s->runner, s->tokens, norm_for_router, s);
    if (run_layers(s, SQ_UP, &e->router, 1, s->normed, hidden, s->projected)) return -1;
    run_job(s->runner, s->tokens, choose, s);
    sort_choices(s);
    run_job(s->runner, s->tokens, hand_out, s);
    if (run_stack(s, &e->up, s->routed, hidden, s->up)) return -1;
    activate_rows(s, s->tokens * e->chosen, e->down.columns);
    begin_phase(s, SQ_DOWN);
    if (run_stack(s, &e->down, s->up, e->up.rows, s->routed)) return -1;
    run_job(s->runner, s->tokens, collect, s);
    return 0;
}
