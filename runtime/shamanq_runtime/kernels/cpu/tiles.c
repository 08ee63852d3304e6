#include "tiles.h"

enum { WIDE_INPUT = 1024 }; /* narrower ones belong to small models, which errors harm more */

static size_t slots_of(int columns, int tokens) {
    return (size_t)ceil_div(columns, GROUP_COLUMNS) * (size_t)tokens;
}

size_t input_tables_size(const kernels *k, int columns, int tokens) {
    size_t slots = slots_of(columns, tokens);
    return 2 * slots * k->table_bytes + (slots + 63) / 64 * 64;
}

input_tables input_tables_in(void *memory, const kernels *k, int columns, int tokens) {
    uint8_t *tables = memory, *flags = tables + 2 * slots_of(columns, tokens) * k->table_bytes;
    return (input_tables){k, tables, flags, columns, ceil_div(columns, GROUP_COLUMNS), tokens};
}

static uint8_t *table_at(const input_tables *inputs, int group, int token, int of_remainder) {
    size_t slot = (size_t)(of_remainder * inputs->groups + group) * inputs->tokens + token;
    return inputs->tables + slot * inputs->kernels->table_bytes;
}

void tabulate_group(const input_tables *inputs, int group, int token, const float *x,
                    const sq_half *scale, int rotation, int fine) {
    const kernels *k = inputs->kernels;
    int first = group * GROUP_COLUMNS, size = min_int(GROUP_COLUMNS, inputs->columns - first);
    int whole = round_up(size, TILE);
    _Alignas(64) float padded[GROUP_COLUMNS];
    x += first;
    if (scale || rotation || size < whole) {
        if (scale) k->scale(padded, x, scale + first, NULL, size);
        else memcpy(padded, x, size * sizeof *x);
        if (size < whole) memset(padded + size, 0, (whole - size) * sizeof *x);
        if (rotation) k->hadamard(padded, whole, rotation);
        x = padded;
    }
    precision wanted = fine ? FINE : inputs->columns < WIDE_INPUT ? WEIGHTED : FLAT;
    inputs->has_remainder[group * inputs->tokens + token] = (uint8_t)k->tabulate(
        x, whole, wanted, table_at(inputs, group, token, 0), table_at(inputs, group, token, 1));
}

int has_remainders(const input_tables *inputs, int token) {
    for (int group = 0; group < inputs->groups; group++)
        if (inputs->has_remainder[group * inputs->tokens + token]) return 1;
    return 0;
}

static int list_lookups(lookup *lookups, const tile_pairs *p, int group, float *sums) {
    int count = 0;
    for (int token = p->first_token; token < p->first_token + p->tokens;
         token++, sums += p->pairs * PAIR) {
        lookups[count++] = (lookup){table_at(p->inputs, group, token, 0), sums};
        if (p->inputs->has_remainder[group * p->inputs->tokens + token])
            lookups[count++] = (lookup){table_at(p->inputs, group, token, 1), sums};
    }
    return count;
}

void multiply_tiles(const tile_pairs *p, float *sums) {
    const sign_matrix *m = p->matrix;
    const size_t plane_bytes = plane_bytes_of(m), tile_bytes = tile_bytes_of(m);
    /* An unbroken stream is fetched a little ahead. Otherwise the same place of the next tiles is.
     */
    int is_unbroken = p->next_a == p->a + 1;
    const uintptr_t ahead_a =
        is_unbroken ? PREFETCH_BYTES : (uintptr_t)(p->next_a - p->a) * tile_bytes;
    const uintptr_t ahead_b =
        is_unbroken ? PREFETCH_BYTES : (uintptr_t)(p->next_b - p->b) * tile_bytes;
    lookup lookups[2 * TOKEN_BLOCK];
    pair_product product = {.lookups = lookups};
    memset(sums, 0, (size_t)p->tokens * p->pairs * PAIR * sizeof *sums);
    for (int plane = 0; plane < m->planes; plane++)
        for (int group = 0; group < p->inputs->groups; group++) {
            size_t at = plane * plane_bytes + (size_t)group * GROUP_BYTES * TILE;
            product.count = list_lookups(lookups, p, group, sums);
            product.column_bytes =
                min_int(GROUP_BYTES, (int)(plane_bytes / TILE) - group * GROUP_BYTES);
            product.weight = (float)(1 << plane);
            for (int pair = 0; pair < p->pairs; pair++) {
                product.a = m->signs + (p->a + 2 * pair) * tile_bytes + at;
                product.b = m->signs + min_int(p->b + 2 * pair, tiles_of(m) - 1) * tile_bytes + at;
                product.ahead_a = (uintptr_t)product.a + ahead_a;
                product.ahead_b = (uintptr_t)product.b + ahead_b;
                product.first_sum = pair * PAIR;
                p->inputs->kernels->multiply(&product);
            }
        }
}
