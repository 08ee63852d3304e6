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

static int is_in_memory(const sq_session *s, int expert) {
    return !s->expert_cache || is_cached(s, expert);
}

/* Give each chosen expert a group of slots. Return how many are in memory: those come first. */
static int sort_choices(sq_session *s) {
    const sq_experts *e = &s->block->experts;
    const int slots = s->tokens * e->chosen;
    int *counts = memset(s->expert_slots, 0, e->count * sizeof *counts);
    for (int i = 0; i < slots; i++) counts[s->choices[i].expert]++;
    int in_memory = 0, next_slot = 0;
    s->group_count = 0;
    for (int is_on_disk = 0; is_on_disk < 2; is_on_disk++) {
        in_memory = s->group_count;
        for (int expert = 0; expert < e->count; expert++) {
            if (!counts[expert] || is_in_memory(s, expert) == is_on_disk) continue;
            s->groups[s->group_count++] = (expert_group){expert, next_slot, counts[expert]};
            next_slot += counts[expert];
        }
    }
    int *free_slots = counts;
    for (const expert_group *g = s->groups; g < s->groups + s->group_count; g++)
        free_slots[g->expert] = g->first_slot;
    for (int i = 0; i < slots; i++) s->choices[i].slot = free_slots[s->choices[i].expert]++;
    return in_memory;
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
        for (const expert_group *g = s->groups + first; g < s->groups + last; g++) {
            size_t slot = g->first_slot;
            if (g->tokens > tokens) next = min_int(next, g->tokens);
            if (g->tokens == tokens)
                calls[count++] = (linear_call){
                    stack,    g->expert,   x + slot * x_stride,        y + slot * stack->rows,
                    x_stride, stack->rows, s->exact + s->tokens + slot};
            if (count < MOST_PRODUCTS && g + 1 < s->groups + last) continue;
            if (count && run_calls(s->runner, calls, count, tokens)) return -1;
            count = 0;
        }
    }
    return 0;
}

/* Take the groups from `first` to `last` through their experts, in place in `routed`. */
static int run_groups(sq_session *s, const sq_linear *up, const sq_linear *down, int first,
                      int last) {
    if (first == last) return 0;
    const int first_slot = s->groups[first].first_slot;
    const int end_slot = s->groups[last - 1].first_slot + s->groups[last - 1].tokens;
    begin_phase(s, SQ_UP);
    if (run_stack(s, up, first, last, s->routed, s->model->hidden, s->up)) return -1;
    activate_rows(s, first_slot, end_slot - first_slot, down->columns);
    begin_phase(s, SQ_DOWN);
    return run_stack(s, down, first, last, s->up, up->rows, s->routed);
}

/* The groups up to `ready` are in memory. Some of those run while the next ones are read. */
static int run_from_disk(sq_session *s, int ready) {
    const sq_linear *stacks = cached_stacks(s);
    for (int done = 0; done < s->group_count;) {
        const int coming = begin_fetch(s, done, ready);
        const int last = min_int(ready, done + experts_at_once(s));
        const int failed = run_groups(s, &stacks[UP_STACK], &stacks[DOWN_STACK], done, last);
        if (end_fetch(s)) return SQ_UNREADABLE;
        if (failed) return failed;
        done = last;
        ready += coming;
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
    const int in_memory = sort_choices(s);
    run_job(s->runner, s->tokens, hand_out, s);
    const int failed = s->expert_cache ? run_from_disk(s, in_memory)
                                       : run_groups(s, &e->up, &e->down, 0, s->group_count);
    if (failed) return failed;
    run_job(s->runner, s->tokens, collect, s);
    return 0;
}
