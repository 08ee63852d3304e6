/* The pages of the running block. Keys lie transposed, so that scores and outputs are the same
 * kind of product, with no sum across the lanes of a vector. */
#ifndef SQ_CACHE_H
#define SQ_CACHE_H

#include "session.h"

typedef struct {
    uint8_t *keys;   /* [key_size][SQ_PAGE] */
    uint8_t *values; /* [SQ_PAGE][value_size] */
    int is_bytes;
} page_head;

/* The head's size, rounded up to what a page_product takes. */
SQ_INLINE int key_size_of(const sq_attention *a) { return round_up(a->head_size, 16); }
SQ_INLINE int value_size_of(const sq_attention *a) { return round_up(a->head_size, 64); }
SQ_INLINE int page_kind_of(const sq_attention *a) {
    return a->window ? SQ_SLIDING_PAGE : SQ_FULL_PAGE;
}

/* Of one head on one page. */
size_t head_bytes(const sq_attention *a, int is_bytes);

/* The heads of `projected` are counted through the queries, their gates, the keys and the values.
 */
SQ_INLINE float *head_at(const sq_session *s, int token, int head) {
    return s->projected + token * s->projected_size + (size_t)head * s->block->attention.head_size;
}

/* As the visit's tokens see it: their own page is the open one, even if they fill it. So a token
 * gets the same result however its text is cut into calls. */
page_head page_seen_by(const sq_session *s, const page_visit *visit, int kv_head, int page);

/* Norm and rotate one head of a query or key, in place. */
void place(const sq_session *s, float *x, sq_norm norm, int token);

/* Store the visit's keys and values, and close the page if they fill it. */
void extend_cache(const sq_session *s, const page_visit *visit, int kv_head);

#endif
