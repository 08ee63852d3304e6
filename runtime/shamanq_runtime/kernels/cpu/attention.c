/* Causal attention over pages. The positions are cut into fixed segments, whose results are folded
 * together in order, so it makes no difference whether one task takes them all or each takes one.
 */
#include "attention.h"

#include "cache.h"

enum {
    SEGMENT = 4 * SQ_PAGE,
    TASK_QUERIES = 4 * QUERY_BLOCK,
    ENOUGH_TASKS = 2, /* for each thread; with fewer, the segments become tasks */
};

/* A partial result is these two, then at OUTPUTS the weighted sum of the values. */
enum { PEAK, TOTAL, OUTPUTS = 16 };

typedef struct {
    sq_session *session;
    int visits;
    int extends;  /* the attending tasks also extend the cache */
    int segments; /* the most that a task has, if each is a task of its own; or else 0 */
} attention_job;

/* Some of the queries of one KV head, counted token by token. */
typedef struct {
    const page_visit *visit;
    int kv_head, first, count;
    int first_segment, last_segment;
} query_group;

static int key_size(const sq_session *s) { return key_size_of(&s->block->attention); }
static int value_size(const sq_session *s) { return value_size_of(&s->block->attention); }
static int heads_per_kv(const sq_session *s) {
    return s->block->attention.heads / s->block->attention.kv_heads;
}
static size_t partial_size(const sq_session *s) { return OUTPUTS + (size_t)value_size(s); }

static int groups_of(const sq_session *s, const page_visit *visit) {
    return ceil_div(visit->tokens * heads_per_kv(s), TASK_QUERIES);
}

static int position_of(const sq_session *s, const query_group *g, int query) {
    return g->visit->position + (g->first + query) / heads_per_kv(s);
}

static int first_visible(const sq_session *s, int position) {
    int window = s->block->attention.window;
    return window ? max_int(0, position + 1 - window) : 0;
}

static query_group group_of(const attention_job *job, int task) {
    const sq_session *s = job->session;
    const page_visit *visit = s->visits + job->visits - 1;
    while (visit->first_task > task) visit--;
    task -= visit->first_task;
    query_group g = {.visit = visit,
                     .kv_head = task / groups_of(s, visit),
                     .first = task % groups_of(s, visit) * TASK_QUERIES};
    g.count = min_int(TASK_QUERIES, visit->tokens * heads_per_kv(s) - g.first);
    g.first_segment = first_visible(s, position_of(s, &g, 0)) / SEGMENT;
    g.last_segment = visit->position / SEGMENT;
    return g;
}

static int token_of(const sq_session *s, const query_group *g, int query) {
    return g->visit->first_token + (g->first + query) / heads_per_kv(s);
}

static int head_of(const sq_session *s, const query_group *g, int query) {
    return g->kv_head * heads_per_kv(s) + (g->first + query) % heads_per_kv(s);
}

static void gather_queries(const sq_session *s, const query_group *g, float *queries) {
    const sq_attention *a = &s->block->attention;
    memset(queries, 0, (size_t)round_up(g->count, QUERY_BLOCK) * key_size(s) * sizeof *queries);
    for (int q = 0; q < g->count; q++, queries += key_size(s)) {
        const float *own = head_at(s, token_of(s, g, q), head_of(s, g, q) * (1 + a->gated));
        float scale = a->scale, position = (float)position_of(s, g, q);
        if (a->growth != 0)
            scale *= 1 + a->growth * portable_log1p(floorf(position / a->growth_length));
        memcpy(queries, own, a->head_size * sizeof *queries);
        place(s, queries, a->q_norm, token_of(s, g, q));
        s->runner->kernels->blend(queries, scale, queries, 0, a->head_size);
    }
}

static void multiply_page(const kernels *k, page_head page, page_product *product) {
    (page.is_bytes ? k->byte_multiply : k->half_multiply)(product);
}

/* Up to QUERY_BLOCK queries, from `query` on, against one segment. */
static void attend_block(const sq_session *s, const query_group *g, int query, int segment,
                         const float *queries, float *partials) {
    const kernels *k = s->runner->kernels;
    int count = min_int(QUERY_BLOCK, g->count - query), rows = count == 3 ? 4 : count;
    int origin = segment * SEGMENT,
        end = min_int(SEGMENT, position_of(s, g, query + count - 1) + 1 - origin);
    int first_page = max_int(0, first_visible(s, position_of(s, g, query)) - origin) / SQ_PAGE;
    int last_page = (end - 1) / SQ_PAGE;
    _Alignas(64) float scores[QUERY_BLOCK][SEGMENT];
    page_head pages[SEGMENT / SQ_PAGE + 1]; /* and the one after, to be fetched */
    memset(scores, 0, rows * sizeof *scores);
    memset(partials, 0, rows * partial_size(s) * sizeof *partials);
    for (int i = first_page; i <= last_page + 1; i++) {
        /* After this head's last page, the thread's next task begins with the next head's first. */
        int page = origin / SQ_PAGE + i, is_past = page > g->visit->position / SQ_PAGE;
        int kv_head = min_int(g->kv_head + is_past, s->block->attention.kv_heads - 1);
        if (is_past) page = first_visible(s, g->visit->position) / SQ_PAGE;
        pages[i] = page_seen_by(s, g->visit, kv_head, page);
    }

    for (int i = first_page; i <= last_page; i++)
        multiply_page(k, pages[i],
                      &(page_product){queries, pages[i].keys,
                                      i < last_page ? pages[i + 1].keys : pages[first_page].values,
                                      scores[0] + i * SQ_PAGE, key_size(s), SEGMENT, rows,
                                      key_size(s), SQ_PAGE});
    for (int r = 0; r < count; r++) {
        int position = position_of(s, g, query + r), to = min_int(SEGMENT, position + 1 - origin);
        int from = min_int(to, max_int(0, first_visible(s, position) - origin));
        float *partial = partials + r * partial_size(s);
        if (from < to)
            partial[TOTAL] = k->exponentiate(scores[r] + from, to - from, &partial[PEAK]);
        if (from) memset(scores[r], 0, from * sizeof(float));
        if (to < end) memset(scores[r] + to, 0, (end - to) * sizeof(float));
    }
    for (int i = first_page; i <= last_page; i++)
        multiply_page(k, pages[i],
                      &(page_product){scores[0] + i * SQ_PAGE, pages[i].values,
                                      i < last_page ? pages[i + 1].values : pages[i + 1].keys,
                                      partials + OUTPUTS, SEGMENT, partial_size(s), rows,
                                      min_int(SQ_PAGE, end - i * SQ_PAGE), value_size(s)});
}

static void attend_segment(const sq_session *s, const query_group *g, int segment,
                           const float *queries, float *partials) {
    for (int q = 0; q < g->count; q += QUERY_BLOCK)
        attend_block(s, g, q, segment, queries + q * key_size(s), partials + q * partial_size(s));
}

/* A total of 0 marks a result with no position in it. */
static void fold(const sq_session *s, int count, float *wholes, const float *parts) {
    for (int q = 0; q < count; q++) {
        float *whole = wholes + q * partial_size(s);
        const float *part = parts + q * partial_size(s);
        if (whole[TOTAL] == 0) {
            memcpy(whole, part, partial_size(s) * sizeof *part);
        } else if (part[TOTAL] != 0) {
            int rises = part[PEAK] > whole[PEAK];
            float faded = portable_exp(fmaxf(-50, -fabsf(part[PEAK] - whole[PEAK])));
            float of_whole = rises ? faded : 1, of_part = rises ? 1 : faded;
            s->runner->kernels->blend(whole + OUTPUTS, of_whole, part + OUTPUTS, of_part,
                                      value_size(s));
            s->runner->kernels->blend(whole + TOTAL, of_whole, part + TOTAL, of_part, 1);
            if (rises) whole[PEAK] = part[PEAK];
        }
    }
}

static void write_outputs(const sq_session *s, const query_group *g, const float *wholes) {
    int size = s->block->attention.head_size;
    for (int q = 0; q < g->count; q++, wholes += partial_size(s)) {
        float *y =
            s->mixed +
            ((size_t)token_of(s, g, q) * s->block->attention.heads + head_of(s, g, q)) * size;
        const float *sinks = s->block->attention.sinks;
        float sunk = sinks ? portable_exp(fminf(sinks[head_of(s, g, q)] - wholes[PEAK], 60)) : 0;
        float share = 1 / (wholes[TOTAL] + sunk);
        for (int i = 0; i < size; i++) y[i] = wholes[OUTPUTS + i] * share;
        if (!s->block->attention.gated) continue;
        const float *gates = head_at(s, token_of(s, g, q), 2 * head_of(s, g, q) + 1);
        for (int i = 0; i < size; i++) y[i] *= sigmoid(gates[i]);
    }
}

static void extend_task(void *argument, int task, int thread) {
    const sq_session *s = ((const attention_job *)argument)->session;
    extend_cache(s, s->visits + task / s->block->attention.kv_heads,
                 task % s->block->attention.kv_heads);
    (void)thread;
}

static void attend_task(void *argument, int task, int thread) {
    const attention_job *job = argument;
    const sq_session *s = job->session;
    query_group g = group_of(job, task);
    float *queries = scratch_of(s->runner, thread), *wholes = queries + TASK_QUERIES * key_size(s);
    float *parts = wholes + TASK_QUERIES * partial_size(s);
    gather_queries(s, &g, queries);
    if (job->extends) extend_cache(s, g.visit, g.kv_head);
    attend_segment(s, &g, g.first_segment, queries, wholes);
    for (int segment = g.first_segment + 1; segment <= g.last_segment; segment++) {
        attend_segment(s, &g, segment, queries, parts);
        fold(s, g.count, wholes, parts);
    }
    write_outputs(s, &g, wholes);
}

static float *stored_partials(const attention_job *job, int task, int index) {
    size_t slot = (size_t)task * job->segments + index;
    return (float *)job->session->runner->intermediate.data +
           slot * TASK_QUERIES * partial_size(job->session);
}

static void segment_task(void *argument, int task, int thread) {
    const attention_job *job = argument;
    const sq_session *s = job->session;
    query_group g = group_of(job, task / job->segments);
    int index = task % job->segments;
    if (g.first_segment + index > g.last_segment) return;
    float *queries = scratch_of(s->runner, thread);
    gather_queries(s, &g, queries);
    attend_segment(s, &g, g.first_segment + index, queries,
                   stored_partials(job, task / job->segments, index));
}

static void fold_task(void *argument, int task, int thread) {
    const attention_job *job = argument;
    query_group g = group_of(job, task);
    for (int index = 1; index <= g.last_segment - g.first_segment; index++)
        fold(job->session, g.count, stored_partials(job, task, 0),
             stored_partials(job, task, index));
    write_outputs(job->session, &g, stored_partials(job, task, 0));
    (void)thread;
}

static int attend_visits(sq_session *s, int visits) {
    sq_runner *runner = s->runner;
    int kv_heads = s->block->attention.kv_heads, tasks = 0, segments = 0;
    for (page_visit *visit = s->visits; visit < s->visits + visits; visit++) {
        visit->first_task = tasks;
        tasks += kv_heads * groups_of(s, visit);
        segments = max_int(segments, 1 + visit->position / SEGMENT -
                                         first_visible(s, visit->position) / SEGMENT);
    }
    int splits = runner->threads > 1 && segments > 1 && tasks < ENOUGH_TASKS * runner->threads;
    attention_job job = {s, visits, !splits && tasks == visits * kv_heads, splits ? segments : 0};
    size_t partials = TASK_QUERIES * partial_size(s) * sizeof(float);
    if (reserve_scratch(runner, TASK_QUERIES * key_size(s) * sizeof(float) + 2 * partials) ||
        reserve(&runner->intermediate, partials * tasks * job.segments))
        return -1;
    if (!job.extends) run_job(runner, visits * kv_heads, extend_task, &job);
    if (splits) run_job(runner, tasks * segments, segment_task, &job);
    run_job(runner, tasks, splits ? fold_task : attend_task, &job);
    return 0;
}

/* A sequence has one open page, so the spans go through their pages in rounds. */
int attend(sq_session *s) {
    for (int round = 0;; round++) {
        int visits = 0, token = 0;
        for (const sq_span *span = s->spans; span < s->spans + s->span_count;
             token += span++->tokens) {
            int page_start = (span->start / SQ_PAGE + round) * SQ_PAGE;
            int first = max_int(span->start, page_start),
                last = min_int(span->start + span->tokens, page_start + SQ_PAGE);
            if (first < last)
                s->visits[visits++] =
                    (page_visit){span, token + first - span->start, last - first, first, 0};
        }
        if (!visits) return 0;
        if (attend_visits(s, visits)) return -1;
    }
}
