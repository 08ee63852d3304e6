/* The activations of one model, and the batch that is running through it. */
#ifndef SQ_SESSION_H
#define SQ_SESSION_H

#include "linear.h"

/* The tokens of a span that fall on one page. */
typedef struct {
    const sq_span *span;
    int first_token, tokens; /* in the batch */
    int position;            /* of the first */
    int first_task;          /* of the attention job */
} page_visit;

/* Where a block's part begins in a sequence's memory. */
typedef struct {
    size_t open, closed[2]; /* bytes; closed pages have 16 bits, or 8 */
    size_t state, draft;    /* floats */
} block_place;

/* One of a token's chosen experts. Slots are the choices, sorted by expert. */
typedef struct {
    int expert, slot;
    float weight;
} expert_choice;

/* The slots of one expert that some tokens have chosen. */
typedef struct {
    int expert, first_slot, tokens;
} expert_group;

typedef struct expert_cache expert_cache;

struct sq_session {
    sq_runner *runner;
    const sq_model *model;
    sq_tally *tallies;
    expert_cache *expert_cache; /* NULL unless the experts are read from disk */
    block_place *places;        /* [blocks] */
    size_t open_bytes, closed_bytes[2][2], state_floats; /* closed: by kind, then as in a place */
    size_t draft_floats, cos_sin_size;

    float *stream;          /* [tokens][hidden] */
    float *normed;          /* [tokens][hidden] */
    float *update;          /* [tokens][hidden], waiting to be added to the stream */
    float *projected;       /* [tokens][projected_size]: the outputs of a block's `in` */
    float *mixed;           /* [tokens][the columns of a block's `out`] */
    float *spare;           /* latent attention swaps it with those two, which are as large */
    float *up;              /* [tokens or slots][inner], or gate and up side by side */
    float *side;            /* [tokens][blocks][side.size] */
    float *routed;          /* [slots][hidden]: the experts' inputs, and then their outputs */
    float *cos_sin;         /* [tokens][SQ_ROPES][cos_sin_size]: cosines, then sines */
    int *positions;         /* [tokens] */
    uint8_t *is_long;       /* [tokens] */
    uint8_t *exact;         /* [tokens], and then [slots] */
    page_visit *visits;     /* [tokens] */
    expert_choice *choices; /* [tokens][chosen] */
    int *expert_slots;      /* [experts]: scratch for sorting */
    expert_group *groups;   /* [experts], in the order that they run */

    /* The running call. */
    const sq_span *spans;
    int span_count, tokens, group_count;
    const sq_block *block;
    int *saturated; /* is set when a key or value is too large for the cache */
    size_t projected_size;
};

SQ_INLINE void begin_phase(sq_session *s, int phase) {
    s->runner->tally = s->tallies ? s->tallies + phase : NULL;
}

SQ_INLINE void apply_norm(const sq_session *s, float *y, const float *x, sq_norm norm, int size) {
    s->runner->kernels->normalize(y, x, norm, s->model->centered_norm, s->model->norm_epsilon,
                                  size);
}

SQ_INLINE float sigmoid(float x) { return 1 / (1 + portable_exp(-fmaxf(x, -80))); }

/* On all tokens of the running call. */
SQ_INLINE int run_layers(sq_session *s, int phase, const sq_linear *layers, int count,
                         const float *x, size_t x_stride, float *y) {
    begin_phase(s, phase);
    return run_linears(s->runner, layers, count, x, x_stride, s->tokens, s->exact, y);
}

#endif
