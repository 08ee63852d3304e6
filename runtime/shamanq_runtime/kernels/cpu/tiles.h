/* The two steps of a sign product: tabulate some inputs, and multiply some tiles by them. */
#ifndef SQ_TILES_H
#define SQ_TILES_H

#include "runner.h"

enum { TOKEN_BLOCK = 64 }; /* inputs that share one pass over the weights */

typedef struct {
    const uint8_t *signs; /* [rows / 32][planes][columns / 8][32] */
    int rows, columns, planes;
} sign_matrix;

SQ_INLINE size_t plane_bytes_of(const sign_matrix *m) {
    return (size_t)round_up(m->columns, TILE) / 8 * TILE;
}
SQ_INLINE size_t tile_bytes_of(const sign_matrix *m) {
    return plane_bytes_of(m) * (size_t)m->planes;
}
SQ_INLINE int tiles_of(const sign_matrix *m) { return ceil_div(m->rows, TILE); }

typedef struct {
    const kernels *kernels;
    uint8_t *tables;        /* [2][groups][tokens]: the first tables, then those of remainders */
    uint8_t *has_remainder; /* [groups][tokens] */
    int columns, groups, tokens;
} input_tables;

size_t input_tables_size(const kernels *k, int columns, int tokens);
input_tables input_tables_in(void *memory, const kernels *k, int columns, int tokens);
/* x is the token's whole input. It is scaled unless `scale` is NULL, and then rotated in blocks of
 * up to `rotation` unless that is 0. */
void tabulate_group(const input_tables *inputs, int group, int token, const float *x,
                    const sq_half *scale, int rotation, int fine);
int has_remainders(const input_tables *inputs, int token);

/* sums[token][pair][PAIR] = sum over planes p of 2^p (tiles a + 2 pair, b + 2 pair) . input */
typedef struct {
    const sign_matrix *matrix;
    const input_tables *inputs;
    int first_token, tokens; /* at most TOKEN_BLOCK */
    int a, b, pairs;         /* the last b may pass the matrix, and then gives no result */
    int next_a, next_b;      /* the tiles to fetch for the next call */
} tile_pairs;

void multiply_tiles(const tile_pairs *pairs, float *sums);

#endif
