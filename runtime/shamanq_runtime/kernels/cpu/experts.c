/* A mixture of experts. Tokens are sorted by expert, so only chosen experts are read, each once. */
#include "experts.h"

#include "expert_cache.h"
#include "mlp.h"
#include "routing.h"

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
    float *logits = scratch_of(s->runner, thread);
    memcpy(logits, s->projected + (size_t)token * e->count, e->count * sizeof *logits);
    choose_experts(s->runner->kernels, e, logits, choices_of(s, token));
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
static int run_stack(sq_session *s, const sq_linear *stack, int first, int last, const float *x,
                     size_t x_stride, float *y) {
    linear_call calls[MOST_PRODUCTS];
    for (int tokens = 1, next; tokens <= s->tokens; tokens = next) {
        int count = 0;
        next = INT32_MAX;
        for (int expert = first; expert < last; expert++) {
            size_t slot = s->expert_slots[expert];
            int own = tokens_of_expert(s, expert);
            if (own > tokens) next = min_int(next, own);
            if (own == tokens)
                calls[count++] = (linear_call){
                    stack,    expert,      x + slot * x_stride,        y + slot * stack->rows,
                    x_stride, stack->rows, s->exact + s->tokens + slot};
            if (count < MOST_PRODUCTS && expert + 1 < last) continue;
            if (count && run_calls(s->runner, calls, count, tokens)) return -1;
            count = 0;
        }
    }
    return 0;
}

/* Take the tokens of the experts from `first` to `last` through them, in place in `routed`. */
static int run_range(sq_session *s, int first, int last) {
    const sq_experts *e = &s->block->experts;
    const int first_slot = s->expert_slots[first];
    if (s->expert_cache) fetch_experts(s, first, last);
    const sq_linear *up = s->expert_cache ? await_stack(s, UP_STACK) : &e->up;
    if (!up) return SQ_UNREADABLE;
    begin_phase(s, SQ_UP);
    int failed = run_stack(s, up, first, last, s->routed, s->model->hidden, s->up);
    if (!failed) activate_rows(s, first_slot, s->expert_slots[last] - first_slot, e->down.columns);
    /* Even after a failure, since no read may be left running. */
    const sq_linear *down = s->expert_cache ? await_stack(s, DOWN_STACK) : &e->down;
    if (!down) return SQ_UNREADABLE;
    begin_phase(s, SQ_DOWN);
    return failed ? failed : run_stack(s, down, first, last, s->up, e->up.rows, s->routed);
}

/* Experts that come from disk go in ranges whose chosen ones fit the memory together. */
static int run_chosen(sq_session *s) {
    const int count = s->block->experts.count;
    const int at_once = s->expert_cache ? plan_fetches(s) : count;
    for (int first = 0, last; first < count; first = last) {
        int chosen = 0;
        for (last = first; last < count; last++)
            if (tokens_of_expert(s, last) && ++chosen > at_once) break;
        int failed = run_range(s, first, last);
        if (failed) return failed;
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
    if (reserve_scratch(s->runner, 3 * e->count * sizeof(float))) return -1;
    run_job(s->runner, s->tokens, choose, s);
    sort_choices(s);
    run_job(s->runner, s->tokens, hand_out, s);
    int failed = run_chosen(s);
    if (failed) return failed;
    run_job(s->runner, s->tokens, collect, s);
    return 0;
}
