#include "session.h"

#include <stdlib.h>

#include "table.h"

static float *floats(size_t tokens, size_t each) {
    return aligned_alloc(64, (tokens * each * sizeof(float) + 63) / 64 * 64);
}

sq_session *sq_session_new(sq_runner *runner, const sq_model *m, int32_t most_tokens) {
    sq_session *s = malloc(sizeof *s);
    if (!s) return NULL;
    *s = (sq_session){
        .runner = runner,
        .model = m,
        .key_size = round_up(m->head_size, 16),
        .value_size = round_up(m->head_size, 64),
        .qkv_size = (size_t)(m->heads + 2 * m->kv_heads) * m->head_size,
        .up_size = (size_t)m->inner * (m->gated ? 2 : 1),
    };
    size_t tokens = most_tokens;
    if (!((s->stream = floats(tokens, m->hidden)) && (s->normed = floats(tokens, m->hidden)) &&
          (s->update = floats(tokens, m->hidden)) && (s->qkv = floats(tokens, s->qkv_size)) &&
          (s->attended = floats(tokens, (size_t)m->heads * m->head_size)) &&
          (s->up = floats(tokens, s->up_size)) &&
          (s->turns = floats(tokens, (size_t)SQ_ROPES * m->head_size)) &&
          (s->positions = calloc(tokens, sizeof *s->positions)) && (s->exact = calloc(tokens, 1)) &&
          (s->visits = calloc(tokens, sizeof *s->visits)) &&
          (s->closed_slots = calloc(m->block_count, sizeof *s->closed_slots)) &&
          (s->own_rows = find_own_rows(&m->head)))) {
        sq_session_free(s);
        return NULL;
    }
    for (int i = 0; i < m->block_count; i++)
        s->closed_slots[i] =
            s->closed_blocks[m->blocks[i].window ? SQ_SLIDING_PAGE : SQ_FULL_PAGE]++;
    return s;
}

void sq_session_free(sq_session *s) {
    void *owned[] = {s->stream, s->normed,    s->update, s->qkv,    s->attended,     s->up,
                     s->turns,  s->positions, s->exact,  s->visits, s->closed_slots, s->own_rows,
                     s};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++) free(owned[i]);
}

void sq_session_count(sq_session *s, sq_tally *tallies) { s->tallies = tallies; }
