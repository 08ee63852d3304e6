/* The state of one sequence. */
#ifndef SQ_SESSION_H
#define SQ_SESSION_H

#include "runner.h"

struct sq_session {
    sq_runner *runner;
    const sq_model *model;
    int capacity;   /* the context, rounded up to whole cache blocks */
    int value_size; /* head_size, rounded up to what half_multiply takes */
    size_t qkv_size, up_size;

    float *stream;   /* [tokens][hidden] */
    float *normed;   /* [tokens][hidden] */
    float *update;   /* [tokens][hidden], waiting to be added to the stream */
    float *qkv;      /* [tokens][heads + 2 kv_heads][head_size] */
    float *attended; /* [tokens][heads][head_size] */
    float *up;       /* [tokens][inner], or gate and up side by side */
    float *turns;    /* [tokens][SQ_ROPES][head_size]: cosines, then sines */
    sq_half *keys;   /* [blocks][kv_heads][capacity / 64][head_size][64] */
    sq_half *values; /* [blocks][kv_heads][capacity][value_size] */

    /* The running call. */
    int tokens, start, block;
};

/* Reads `qkv`, extends the running block's cache, and writes `attended`. */
int attend(sq_session *session);

#endif
