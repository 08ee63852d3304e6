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

/* As the visit's tokens see it: their own page is the open one, even if they fill it. So a token
 * gets the same result however its text is cut into calls. */
page_head page_seen_by(const sq_session *s, const page_visit *visit, int kv_head, int page);

/* Norm and rotate one head of a query or key, in place. */
void place(const sq_session *s, float *x, sq_norm norm, int token);

/* Store the visit's keys and values, and close the page if they fill it. */
void extend_cache(const sq_session *s, const page_visit *visit, int kv_head);

#endif
