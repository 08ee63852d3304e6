/* The library's interface. abi.py mirrors these structs. Python checks every size and pointer
 * before it calls, so nothing here does. */
#ifndef SHAMANQ_H
#define SHAMANQ_H

#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define SQ_API __declspec(dllexport)
#else
#define SQ_API __attribute__((visibility("default")))
#endif

typedef uint16_t sq_half;

enum { SQ_MOST_STAGES = 8, SQ_MOST_TIERS = 8 };

typedef struct {
    int32_t rows, columns, is_bfloat;
    const uint16_t *weights; /* [rows][columns] */
} sq_dense;

/* Outputs that one circular stream of signs gives. `rate` counts the signs of four outputs. */
typedef struct {
    int32_t first_row, rows, rate, first_sign;
} sq_segment;

typedef struct {
    int32_t segment_count, sign_rows, length; /* the length of the filter */
    int32_t in_rotation, out_rotation;        /* the largest Hadamard block, or 0 for none */
    const sq_segment *segments;
    const uint8_t *signs; /* [sign_rows / 32][columns / 8][32] */
    const float *taps;    /* [rate - 1][4][32], with zeros past the length */
} sq_filter;

/* y = bias + s1 * (H F S H (s2 * x)) if it has a filter, and else bias + the sum over the stages of
 * s1 * (U (Vt (s2 * x))). In a stack of experts, each array holds one after the other. */
typedef struct {
    int32_t rows, columns, rank, stages; /* the rank of one stage */
    const uint8_t *u;                    /* [stages][rows / 32][rank / 8][32] */
    const uint8_t *vt;                   /* [stages][rank / 32][columns / 8][32] */
    const sq_half *s1;                   /* [stages][rows] */
    const sq_half *s2;                   /* [stages][columns] */
    const float *bias;                   /* [rows], or NULL */
    sq_filter *filter;                   /* one for each expert, or NULL */
    /* A layer with no stages or filter is this matrix. One with no rows is absent. */
    sq_dense dense;
} sq_linear;

typedef struct {
    int32_t rows, bits;
    const uint8_t *planes; /* [rows / 32][bits][columns / 8][32] */
    const sq_half *scale;  /* [rows] */
} sq_grid;

/* Either `dense` has weights, or each row is the mean plus a row of `filtered` or of a grid. */
typedef struct {
    int32_t rows, columns;
    sq_dense dense;
    sq_linear filtered;
    const float *mean, *column_scale;
    int32_t grid_count;
    sq_grid grids[SQ_MOST_TIERS]; /* without tiers: all rows, and then the frequent ones again */
    const int32_t *places;        /* [rows]: each one's place among the rows of all grids */
    const int32_t *ids;           /* [rows], of a filtered table: the row at each place */
} sq_table;

/* A NULL weight means that the model has no norm at this place. */
typedef struct {
    const float *weight, *bias;
} sq_norm;

typedef struct {
    const float *frequencies[2]; /* [pairs]; the second is for a span of a long text */
    int32_t pairs;               /* a head's first 2 pairs values turn */
    float gain;
} sq_rope;

/* In latent attention, a block's first `in` layer gives the queries or their latent. The second
 * gives the latent of the keys and values, and then the part of the keys that RoPE turns. */
typedef struct {
    int32_t rank;           /* of that latent; 0 if the attention is plain */
    int32_t is_interleaved; /* RoPE turns neighbouring values */
    float epsilon;
    sq_norm norm, query_norm;
    sq_linear query_up; /* absent if the queries have no latent */
    sq_dense keys;      /* [heads * rank][the part of a query that RoPE does not turn] */
    sq_dense values;    /* [heads * a value's size][rank] */
} sq_latent;

/* A block's `in` layers give the queries, the keys and the values. */
typedef struct {
    int32_t heads, kv_heads, head_size;
    int32_t window;          /* 0 attends to everything */
    int32_t rope;            /* an index into sq_model.ropes, or -1 */
    int32_t source;          /* the block whose cache it reads; if another, it has only queries */
    int32_t values_are_keys; /* as they were before their norm; then no layer gives values */
    int32_t gated;           /* each head's queries are followed by gates on its output */
    float scale;
    float growth, growth_length; /* scale *= 1 + growth * log(1 + floor(position / length)) */
    sq_norm q_norm, k_norm, v_norm;
    const float *sinks; /* [heads] or NULL: a further logit, whose value is zero */
    sq_latent latent;
} sq_attention;

/* Some outputs of a block's `in` layers are convolved over time. Each value head then keeps a
 * matrix from keys to values. delta_net.c, mamba.c and recurrent.c say what the other outputs are.
 */
typedef struct {
    int32_t first_channel, channels, taps;
    int32_t key_heads, value_heads, key_size, value_size; /* all 0 in a short convolution */
    float least_step, most_step;                          /* of Mamba */
    const float *convolution;                             /* [taps][channels] */
    const float *convolution_bias;                        /* [channels] or NULL */
    const float *rate, *step_bias; /* [value_heads]: decay = exp(-rate * softplus(step + bias)) */
    const float *skip;             /* [value_heads], of Mamba */
    sq_norm norm;
} sq_recurrent;

/* The outputs of `up` lie side by side, so a fused layer needs no case of its own. */
typedef struct {
    sq_linear up[2], down;
    int32_t up_count;   /* 0 if the block has none */
    sq_linear out_gate; /* one row, whose sigmoid scales the output */
    sq_norm out_norm;
} sq_mlp;

/* With a norm of its own, the router or the experts read the stream through that. */
typedef struct {
    int32_t count, chosen, normalizes; /* a count of 0 if the block has none */
    int32_t is_sigmoid;                /* or else the weights are a softmax */
    int32_t groups, chosen_groups;
    sq_linear router, up, down;
    const float *scales;      /* [count], or NULL */
    const float *choice_bias; /* [count], or NULL: counts for the choice, and not for the weight */
    sq_norm router_norm, in_norm, out_norm;
} sq_experts;

/* A last update, from the block's own part of each token's second embedding. */
typedef struct {
    sq_linear gate, projection;
    sq_norm norm;
} sq_side_input;

enum { SQ_ATTENDS, SQ_DELTA_NET, SQ_MAMBA, SQ_SHORT_CONVOLUTION };

typedef struct {
    sq_norm mixer_norm, mixer_out_norm, feed_norm, feed_out_norm;
    sq_linear in[4], out; /* of the mixer; the outputs of `in` lie side by side */
    int32_t in_count, mixer;
    sq_attention attention;
    sq_recurrent recurrent;
    sq_mlp mlp;
    sq_experts experts; /* their output is added to the MLP's */
    sq_side_input side;
    float stream_scale; /* at the block's end */
} sq_block;

/* The second embedding is (table + norm(projection of the first)) / sqrt 2. */
typedef struct {
    int32_t size; /* of one block's part; 0 if there is none */
    sq_table table;
    sq_linear projection;
    sq_norm norm;
} sq_side_embedding;

enum { SQ_SILU, SQ_GELU_TANH, SQ_SQUARED_RELU };
enum { SQ_ROPES = 2 };

typedef struct {
    int32_t hidden, block_count;
    int32_t activation, gated, centered_norm;
    float norm_epsilon, embedding_scale, update_scale;
    float gate_alpha, gate_limit; /* if not 0, mlp.c's clamped gate is the activation */
    const float *positions;       /* [context][hidden], or NULL */
    sq_rope ropes[SQ_ROPES];
    const sq_block *blocks;
    sq_norm final_norm;
    sq_table embedding, head;
    sq_side_embedding side;
} sq_model;

/* A cache is made of pages of SQ_PAGE positions, which the caller owns. The open page is FP16, and
 * holds every block. When it fills, it is copied to two closed pages, which never change again:
 * one for the blocks that attend to everything, and one for those with a window. */
enum { SQ_PAGE = 64 };
enum { SQ_FULL_PAGE, SQ_SLIDING_PAGE, SQ_OPEN_PAGE, SQ_STATE, SQ_DRAFT_INPUT };

/* Consecutive tokens of one sequence. If blocks share a cache, they must lie on one page. */
typedef struct {
    int32_t tokens, start;
    int32_t scored;     /* so many of the last tokens get logits */
    int32_t drafts;     /* so many of the last are guesses, and leave `state` as it is */
    int32_t exact;      /* keep 14 bits of every sum, whatever the input */
    int32_t cache_bits; /* of the closed pages: 8 or 16 */
    int32_t is_long;    /* which of a RoPE's frequencies it takes */
    uint8_t *open_page;
    float *state;        /* of the recurrent blocks; a span that starts at 0 clears it */
    float *draft_inputs; /* [drafts] of SQ_DRAFT_INPUT: what the recurrent blocks were given */
    /* By kind and position / SQ_PAGE: those that the tokens can see, and those that they fill. */
    uint8_t *const *closed_pages[2];
} sq_span;

/* If `best` is not 0, only so many of a token's highest logits among the first rows are needed.
 * Then `listed` [best] may get their rows, ascending, and the logits begin with theirs; where there
 * are too few, row 0 fills up at minus infinity. Else it stays as it is. */
typedef struct {
    int32_t best, among;
    int32_t *listed;
    const uint32_t *allowed; /* NULL, or a bit for each row: only those that are set count */
} sq_shortlist;

enum { SQ_NORMS, SQ_QKV, SQ_ATTENTION, SQ_OUT, SQ_UP, SQ_ACTIVATION, SQ_DOWN, SQ_HEAD, SQ_PHASES };

typedef struct {
    int64_t jobs, tasks;
    int64_t signs;              /* read, for each token */
    int64_t columns, tabulated; /* of inputs: that need a table, and that got one in some task */
} sq_tally;

/* kernels/trellis.py explains these three. */
typedef struct {
    int32_t rate, length, warm_up;
    const int32_t *taps, *start, *across[4], *within[4];
} sq_trellis;

typedef struct {
    int32_t columns, rows, rate;
} sq_tile_shape;

typedef struct {
    int32_t count, columns;
    const sq_trellis *codes; /* by rate */
    const sq_tile_shape *shapes;
    const float *targets, *feedback;
    float *errors;
    uint8_t *signs;
} sq_tiles;

typedef struct sq_runner sq_runner;   /* kernels, threads and scratch; one caller at a time */
typedef struct sq_session sq_session; /* the activations of one model */

/* The instruction sets that this processor runs, best first; NULL past the last. */
SQ_API const char *sq_instruction_set(int32_t index);

/* While a mapped file is guarded, a read past its end turns the whole map into zeros, and does not
 * end the process. The result is for sq_unguard_map. */
SQ_API int32_t sq_guard_map(void *start, size_t size);
SQ_API void sq_unguard_map(int32_t guard);

/* Functions that return a pointer give NULL, and the others -1, when memory runs out. */
SQ_API sq_runner *sq_runner_new(int32_t instruction_set, int32_t threads);
SQ_API void sq_runner_free(sq_runner *runner);

/* x [tokens][columns], y [tokens][rows]. Both keep 14 bits of every sum. */
SQ_API int32_t sq_linear_apply(sq_runner *runner, const sq_linear *layer, const float *x,
                               int32_t tokens, float *y);
SQ_API int32_t sq_table_apply(sq_runner *runner, const sq_table *table, const float *x,
                              int32_t tokens, float *y);
/* y [tokens][columns] */
SQ_API void sq_table_lookup(const sq_table *table, const int32_t *ids, int32_t tokens, float *y);

SQ_API int32_t sq_encode(sq_runner *runner, const sq_tiles *tiles);

SQ_API sq_session *sq_session_new(sq_runner *runner, const sq_model *model, int32_t most_tokens);
SQ_API void sq_session_free(sq_session *session);
SQ_API size_t sq_page_bytes(const sq_session *session, int32_t kind, int32_t cache_bits);
/* From now on, read experts from this file, and keep about `most_bytes` of them. They must be
 * filtered signs, in a map of the file that begins at `map`. */
SQ_API int32_t sq_session_read_experts(sq_session *session, int32_t descriptor, const void *map,
                                       size_t most_bytes);
/* From now on, add each phase's work to tallies[SQ_PHASES]. */
SQ_API void sq_session_count(sq_session *session, sq_tally *tallies);
/* The spans' ids follow each other, as do the shortlists and logits of their scored tokens. A new
 * open page must be all zeros. */
enum {
    SQ_SATURATED = -2,  /* its result if a key or value passes the range of FP16 */
    SQ_UNREADABLE = -3, /* and if an expert cannot be read */
};
SQ_API int32_t sq_forward(sq_session *session, const sq_span *spans, int32_t count,
                          const int32_t *ids, const sq_shortlist *shortlists, float *logits);
/* Copy the last call's hidden states after the final norm: [tokens][hidden]. */
SQ_API void sq_final_states(const sq_session *session, float *states);
/* Move the state on by the first drafts of an earlier span. They are this one's tokens. */
SQ_API void sq_keep_drafts(sq_session *session, const sq_span *span);

#endif
