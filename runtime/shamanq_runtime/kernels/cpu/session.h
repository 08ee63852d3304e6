/* The activations of one model, and the batch that is running through it. */
#ifndef SQ_SESSION_H
#define SQ_SESSION_H

#include "runner.h"

/* The tokens of a span that fall on one page. */
typedef struct {
    const sq_span *span;
    int first_token, tokens; /* in the batch */
    int position;            /* of the first */
    int first_task;          /* of the attention job */
} page_visit;

struct sq_session {
    sq_runner *runner;
    const sq_model *model;
    sq_tally *tallies;
    int key_size, value_size; /* head_size, rounded up to what a page_product takes */
    size_t qkv_size, up_size;
    int *closed_slots; /* [blocks]: each one's place in the closed pages of its kind */
    int closed_blocks[2];

    float *stream;      /* [tokens][hidden] */
    float *normed;      /* [tokens][hidden] */
    float *update;      /* [tokens][hidden], waiting to be added to the stream */
    float *qkv;         /* [tokens][heads + 2 kv_heads][head_size] */
    float *attended;    /* [tokens][heads][head_size] */
    float *up;          /* [tokens][inner], or gate and up side by side */
    float *turns;       /* [tokens][SQ_ROPES][head_size]: cosines, then sines */
    int *positions;     /* [tokens] */
    uint8_t *exact;     /* [tokens] */
    page_visit *visits; /* [tokens] */
    uint32_t *own_rows; /* [the head's tiles]: those rows that are not stored again as frequent */

    /* The running call. */
    const sq_span *spans;
    int span_count, tokens, block;
};

SQ_INLINE float *head_at(const sq_session *s, int token, int head) {
    return s->qkv + token * s->qkv_size + (size_t)head * s->model->head_size;
}

/* Reads `qkv`, extends the running block's cache, and writes `attended`. */
int attend(sq_session *session);

#endif
