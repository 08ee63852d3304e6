#include "cache.h"

static size_t matrix_size(int depth, int width, int is_bytes) {
    return is_bytes ? byte_matrix_size(depth, width) : (size_t)depth * width * sizeof(sq_half);
}

static size_t head_bytes(const sq_session *s, int is_bytes) {
    return matrix_size(s->key_size, SQ_PAGE, is_bytes) +
           matrix_size(SQ_PAGE, s->value_size, is_bytes);
}

size_t sq_page_bytes(const sq_session *s, int32_t kind, int32_t cache_bits) {
    if (kind == SQ_OPEN_PAGE) return head_bytes(s, 0) * s->model->kv_heads * s->model->block_count;
    return head_bytes(s, cache_bits == 8) * s->model->kv_heads * s->closed_blocks[kind];
}

static page_head head_in(const sq_session *s, uint8_t *page, int slot, int kv_head, int is_bytes) {
    uint8_t *keys = page + ((size_t)slot * s->model->kv_heads + kv_head) * head_bytes(s, is_bytes);
    return (page_head){keys, keys + matrix_size(s->key_size, SQ_PAGE, is_bytes), is_bytes};
}

static page_head closed_page(const sq_session *s, const sq_span *span, int kv_head, int page) {
    int kind = s->model->blocks[s->block].window ? SQ_SLIDING_PAGE : SQ_FULL_PAGE;
    return head_in(s, span->closed_pages[kind][page], s->closed_slots[s->block], kv_head,
                   span->cache_bits == 8);
}

page_head page_seen_by(const sq_session *s, const page_visit *visit, int kv_head, int page) {
    if (page < visit->position / SQ_PAGE) return closed_page(s, visit->span, kv_head, page);
    return head_in(s, visit->span->open_page, s->block, kv_head, 0);
}

void place(const sq_session *s, float *x, sq_norm norm, int token) {
    const sq_model *m = s->model;
    const kernels *k = s->runner->kernels;
    int rope = m->blocks[s->block].rope;
    if (norm.weight) k->normalize(x, x, norm, m->centered_norm, m->norm_epsilon, m->head_size);
    if (m->ropes[rope].frequencies)
        k->rotate(x, s->turns + ((size_t)token * SQ_ROPES + rope) * m->head_size, m->head_size / 2);
}

/* Keys have channels that are always large, so each channel gets its own range. Values get one
 * for each position, since an attention sink's are tiny, and a scale for each channel. */
static void close_page(const sq_session *s, page_head open, page_head closed) {
    if (!closed.is_bytes) {
        memcpy(closed.keys, open.keys, head_bytes(s, 0));
        return;
    }
    s->runner->kernels->to_bytes(closed.keys, (const void *)open.keys, s->key_size, SQ_PAGE, 0);
    s->runner->kernels->to_bytes(closed.values, (const void *)open.values, SQ_PAGE, s->value_size,
                                 1);
}

void extend_cache(const sq_session *s, const page_visit *visit, int kv_head) {
    const sq_model *m = s->model;
    const kernels *k = s->runner->kernels;
    int page = visit->position / SQ_PAGE, slot = visit->position % SQ_PAGE;
    page_head open = page_seen_by(s, visit, kv_head, page);
    sq_half *keys = (void *)open.keys, *values = (void *)open.values, halves[MOST_HEAD_SIZE];
    for (int token = visit->first_token; token < visit->first_token + visit->tokens;
         token++, slot++) {
        float *key = head_at(s, token, m->heads + kv_head);
        place(s, key, m->blocks[s->block].k_norm, token);
        k->to_halves(halves, key, m->head_size);
        for (int i = 0; i < m->head_size; i++) keys[i * SQ_PAGE + slot] = halves[i];
        k->to_halves(values + slot * s->value_size,
                     head_at(s, token, m->heads + m->kv_heads + kv_head), m->head_size);
    }
    if (slot == SQ_PAGE) close_page(s, open, closed_page(s, visit->span, kv_head, page));
}
