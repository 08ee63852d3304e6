/* Make and free a session, and lay out its sequences' memory. */
#include <stdlib.h>

#include "cache.h"
#include "expert_cache.h"
#include "platform.h"
#include "recurrent.h"

static float *floats(size_t tokens, size_t each) {
    return new_aligned(tokens * each * sizeof(float) + 64);
}

static void at_least(size_t *size, size_t needed) { *size = needed > *size ? needed : *size; }

static void lay_out_memory(sq_session *s) {
    for (int i = 0; i < s->model->block_count; i++) {
        const sq_block *b = &s->model->blocks[i];
        const sq_attention *a = &b->attention;
        block_place *place = &s->places[i];
        if (b->mixer != SQ_ATTENDS) {
            place->state = s->state_floats;
            s->state_floats += state_floats_of(&b->recurrent);
            place->draft = s->draft_floats;
            s->draft_floats += rows_of(b->in, b->in_count);
        } else if (a->source != i) {
            *place = s->places[a->source];
        } else {
            size_t *closed = s->closed_bytes[page_kind_of(a)];
            *place = (block_place){s->open_bytes, {closed[0], closed[1]}, 0, 0};
            s->open_bytes += a->kv_heads * head_bytes(a, 0);
            for (int is_bytes = 0; is_bytes < 2; is_bytes++)
                closed[is_bytes] += a->kv_heads * head_bytes(a, is_bytes);
        }
    }
}

static int allocate(sq_session *s, size_t tokens) {
    const sq_model *m = s->model;
    size_t side = (size_t)m->side.size * m->block_count;
    size_t projected = 0, mixed = 0, spare = 0, up = side, chosen = 0, experts = 0;
    for (const sq_block *b = m->blocks; b < m->blocks + m->block_count; b++) {
        at_least(&projected, rows_of(b->in, b->in_count));
        at_least(&projected, b->experts.count); /* the router's logits pass through it */
        at_least(&mixed, b->out.columns);
        at_least(&up, rows_of(b->mlp.up, b->mlp.up_count));
        at_least(&up, (size_t)b->experts.chosen * b->experts.up.rows);
        at_least(&chosen, b->experts.chosen);
        at_least(&experts, b->experts.count);
        if (b->attention.latent.rank) {
            at_least(&spare, (size_t)(b->attention.heads + 1) * b->attention.head_size);
            at_least(&spare, b->attention.latent.query_up.rows);
        }
    }
    if (spare) {
        at_least(&spare, projected);
        at_least(&spare, mixed);
        projected = mixed = spare;
    }
    for (int rope = 0; rope < SQ_ROPES; rope++)
        at_least(&s->cos_sin_size, 2 * m->ropes[rope].pairs);
    return (s->stream = floats(tokens, m->hidden)) && (s->normed = floats(tokens, m->hidden)) &&
           (s->update = floats(tokens, m->hidden)) && (s->projected = floats(tokens, projected)) &&
           (s->mixed = floats(tokens, mixed)) && (s->up = floats(tokens, up)) &&
           (s->spare = floats(tokens, spare)) && (s->side = floats(tokens, side)) &&
           (s->routed = floats(tokens, chosen * m->hidden)) &&
           (s->cos_sin = floats(tokens, SQ_ROPES * s->cos_sin_size)) &&
           (s->positions = calloc(tokens, sizeof *s->positions)) &&
           (s->is_long = calloc(tokens, 1)) && (s->exact = calloc(tokens, 1 + chosen)) &&
           (s->visits = calloc(tokens, sizeof *s->visits)) &&
           (s->choices = calloc(tokens * chosen + 1, sizeof *s->choices)) &&
           (s->expert_slots = calloc(experts + 1, sizeof *s->expert_slots)) &&
           (s->groups = calloc(experts + 1, sizeof *s->groups)) &&
           (s->places = calloc(m->block_count, sizeof *s->places));
}

sq_session *sq_session_new(sq_runner *runner, const sq_model *model, int32_t most_tokens) {
    sq_session *s = malloc(sizeof *s);
    if (!s) return NULL;
    *s = (sq_session){.runner = runner, .model = model};
    if (!allocate(s, most_tokens)) {
        sq_session_free(s);
        return NULL;
    }
    lay_out_memory(s);
    return s;
}

void sq_session_free(sq_session *s) {
    expert_cache_free(s->expert_cache);
    float *rows[] = {s->stream, s->normed, s->update, s->projected, s->mixed,
                     s->up,     s->side,   s->routed, s->cos_sin,   s->spare};
    void *others[] = {s->positions,    s->is_long, s->exact,  s->visits, s->choices,
                      s->expert_slots, s->places,  s->groups, s};
    for (size_t i = 0; i < sizeof rows / sizeof *rows; i++) free_aligned(rows[i]);
    for (size_t i = 0; i < sizeof others / sizeof *others; i++) free(others[i]);
}

size_t sq_page_bytes(const sq_session *s, int32_t kind, int32_t cache_bits) {
    if (kind == SQ_STATE) return s->state_floats * sizeof(float);
    if (kind == SQ_DRAFT_INPUT) return s->draft_floats * sizeof(float);
    return kind == SQ_OPEN_PAGE ? s->open_bytes : s->closed_bytes[kind][cache_bits == 8];
}

void sq_session_count(sq_session *s, sq_tally *tallies) { s->tallies = tallies; }
