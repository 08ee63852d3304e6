#include "cache.h"

static size_t matrix_size(int depth, int width, int is_bytes) {
    return is_bytes ? byte_matrix_size(depth, width) : (size_t)depth * width * sizeof(sq_half);
}

size_t head_bytes(const sq_attention *a, int is_bytes) {
    return matrix_size(key_size_of(a), SQ_PAGE, is_bytes) +
           matrix_size(SQ_PAGE, value_size_of(a), is_bytes);
}

static page_head head_in(const sq_attention *a, uint8_t *part, int kv_head, int is_bytes) {
    uint8_t *keys = part + kv_head * head_bytes(a, is_bytes);
    return (page_head){keys, keys + matrix_size(key_size_of(a), SQ_PAGE, is_bytes), is_bytes};
}

static page_head closed_page(const sq_session *s, const sq_span *span, int kv_head, int page) {
    const sq_attention *a = &s->block->attention;
    int is_bytes = span->cache_bits == 8;
    uint8_t *whole = span->closed_pages[page_kind_of(a)][page];
    return head_in(a, whole + s->places[a->source].closed[is_bytes], kv_head, is_bytes);
}

page_head page_seen_by(const sq_session *s, const page_visit *visit, int kv_head, int page) {
    const sq_attention *a = &s->block->attention;
    if (page < visit->position / SQ_PAGE) return closed_page(s, visit->span, kv_head, page);
    return head_in(a, visit->span->open_page + s->places[a->source].open, kv_head, 0);
}

void place(const sq_session *s, float *x, sq_norm norm, int token) {
    const sq_attention *a = &s->block->attention;
    if (norm.weight) apply_norm(s, x, x, norm, a->head_size);
    if (a->rope >= 0)
        s->runner->kernels->rotate(
            x, s->cos_sin + ((size_t)token * SQ_ROPES + a->rope) * s->cos_sin_size,
            s->model->ropes[a->rope].pairs);
}

/* Keys have channels that are always large, so each channel gets its own range. Values get one
 * for each position, since an attention sink's are tiny, and a scale for each channel. */
static void close_page(const sq_session *s, page_head open, page_head closed) {
    const sq_attention *a = &s->block->attention;
    const kernels *k = s->runner->kernels;
    if (!closed.is_bytes) {
        memcpy(closed.keys, open.keys, head_bytes(a, 0));
        return;
    }
    k->to_bytes(closed.keys, (const void *)open.keys, key_size_of(a), SQ_PAGE, 0);
    k->to_bytes(closed.values, (const void *)open.values, SQ_PAGE, value_size_of(a), 1);
}

static int saturates(const sq_half *x, int size) {
    int found = 0;
    for (int i = 0; i < size; i++) found |= (x[i] & 0x7fff) == 0x7bff;
    return found;
}

void extend_cache(const sq_session *s, const page_visit *visit, int kv_head) {
    const sq_attention *a = &s->block->attention;
    const kernels *k = s->runner->kernels;
    if (s->model->blocks + a->source != s->block) return;
    int page = visit->position / SQ_PAGE, slot = visit->position % SQ_PAGE;
    int key_head = a->heads * (1 + a->gated) + kv_head;
    page_head open = page_seen_by(s, visit, kv_head, page);
    sq_half *keys = (void *)open.keys, *values = (void *)open.values, halves[MOST_HEAD_SIZE];
    float normed[MOST_HEAD_SIZE];
    for (int token = visit->first_token; token < visit->first_token + visit->tokens;
         token++, slot++) {
        float *key = head_at(s, token, key_head);
        float *value = a->values_are_keys ? key : head_at(s, token, key_head + a->kv_heads);
        if (a->v_norm.weight) apply_norm(s, normed, value, a->v_norm, a->head_size);
        k->to_halves(values + slot * value_size_of(a), a->v_norm.weight ? normed : value,
                     a->head_size);
        place(s, key, a->k_norm, token);
        k->to_halves(halves, key, a->head_size);
        if (saturates(halves, a->head_size) ||
            saturates(values + slot * value_size_of(a), a->head_size))
            __atomic_store_n(s->saturated, 1, __ATOMIC_RELAXED);
        for (int i = 0; i < a->head_size; i++) keys[i * SQ_PAGE + slot] = halves[i];
    }
    if (slot == SQ_PAGE) close_page(s, open, closed_page(s, visit->span, kv_head, page));
}
