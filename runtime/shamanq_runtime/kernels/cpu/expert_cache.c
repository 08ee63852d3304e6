/* Each block has slots of its own, since a token visits the blocks in turn: in one common cache,
 * the least recently used expert would always be of the block that runs next. */
#include "expert_cache.h"

#include <stdlib.h>

#include "file_reader.h"
#include "platform.h"

enum { ABSENT = -1, WAVES = 4 }; /* a prompt's reads replace a quarter of the slots at a time */

typedef struct {
    int expert;
    uint64_t last_used;
} slot;

typedef struct {
    sq_linear stacks[STACKS]; /* as the model's, but their filters point into the slots */
    size_t stack_bytes[STACKS];
    uint8_t *memory;
    int slot_count;
    slot *slots;
    int *slot_of; /* [experts] */
} block_cache;

struct expert_cache {
    const uint8_t *map; /* of the file, into which the model points */
    file_reader *reader;
    void *allocation;
    int block_count;
    block_cache *blocks;
    uint64_t clock;
    const expert_group *fetched;
    int fetched_count;
    file_read *reads; /* [fetched_count][STACKS] */
};

static const sq_linear *stack_of(const sq_experts *e, int stack) {
    return stack == UP_STACK ? &e->up : &e->down;
}

static size_t signs_bytes(const sq_linear *stack, int expert) {
    return (size_t)stack->filter[expert].sign_rows * round_up(stack->columns, TILE) / 8;
}

static size_t whole_blocks(size_t size) {
    return (size + DISK_BLOCK - 1) / DISK_BLOCK * DISK_BLOCK;
}

static size_t slot_bytes(const block_cache *b) {
    return b->stack_bytes[UP_STACK] + b->stack_bytes[DOWN_STACK];
}

/* A slot holds the block's largest expert, wherever in a block of the disk that begins. */
static int describe_block(block_cache *b, const sq_experts *e) {
    for (int stack = 0; stack < STACKS; stack++) {
        const sq_linear *mapped = stack_of(e, stack);
        b->stacks[stack] = *mapped;
        b->stacks[stack].filter = malloc(e->count * sizeof(sq_filter));
        if (!b->stacks[stack].filter) return -1;
        memcpy(b->stacks[stack].filter, mapped->filter, e->count * sizeof(sq_filter));
        for (int expert = 0; expert < e->count; expert++) {
            size_t size = whole_blocks(signs_bytes(mapped, expert)) + DISK_BLOCK;
            if (size > b->stack_bytes[stack]) b->stack_bytes[stack] = size;
        }
    }
    b->slots = calloc(e->count, sizeof *b->slots);
    b->slot_of = malloc(e->count * sizeof *b->slot_of);
    if (!b->slots || !b->slot_of) return -1;
    for (int i = 0; i < e->count; i++) b->slots[i].expert = b->slot_of[i] = ABSENT;
    return 0;
}

/* Every block keeps the same share of its experts, and at least those of one token. */
static int allocate_slots(expert_cache *c, const sq_model *m, size_t most_bytes) {
    size_t whole = 0, taken = 0;
    int most_experts = 0;
    for (int i = 0; i < m->block_count; i++) {
        const sq_experts *e = &m->blocks[i].experts;
        if (e->count && describe_block(&c->blocks[i], e)) return -1;
        whole += e->count * slot_bytes(&c->blocks[i]);
        most_experts = max_int(most_experts, e->count);
    }
    const double share = fmin(1, (double)most_bytes / (double)whole);
    for (int i = 0; i < m->block_count; i++) {
        const sq_experts *e = &m->blocks[i].experts;
        c->blocks[i].slot_count = max_int(e->chosen, (int)(share * e->count));
        taken += c->blocks[i].slot_count * slot_bytes(&c->blocks[i]);
    }
    c->allocation = new_huge(taken + DISK_BLOCK);
    c->reads = calloc((size_t)STACKS * most_experts, sizeof *c->reads);
    if (!c->allocation || !c->reads) return -1;
    uint8_t *next = (uint8_t *)c->allocation + -(uintptr_t)c->allocation % DISK_BLOCK;
    for (block_cache *b = c->blocks; b < c->blocks + c->block_count; b++) {
        b->memory = next;
        next += b->slot_count * slot_bytes(b);
    }
    return 0;
}

int32_t sq_session_read_experts(sq_session *s, int32_t descriptor, const void *map,
                                size_t most_bytes) {
    expert_cache *c = calloc(1, sizeof *c);
    if (!c) return -1;
    c->map = map;
    c->blocks = calloc(s->model->block_count, sizeof *c->blocks);
    c->block_count = c->blocks ? s->model->block_count : 0;
    if (!c->blocks || allocate_slots(c, s->model, most_bytes) ||
        !(c->reader = file_reader_new(descriptor))) {
        expert_cache_free(c);
        return -1;
    }
    s->expert_cache = c;
    return 0;
}

void expert_cache_free(expert_cache *c) {
    if (!c) return;
    file_reader_free(c->reader);
    for (block_cache *b = c->blocks; b < c->blocks + c->block_count; b++) {
        for (int stack = 0; stack < STACKS; stack++) free(b->stacks[stack].filter);
        free(b->slots);
        free(b->slot_of);
    }
    free_aligned(c->allocation);
    free(c->reads);
    free(c->blocks);
    free(c);
}

static block_cache *running_block(const sq_session *s) {
    return &s->expert_cache->blocks[s->block - s->model->blocks];
}

int is_cached(const sq_session *s, int expert) {
    return running_block(s)->slot_of[expert] != ABSENT;
}

const sq_linear *cached_stacks(const sq_session *s) { return running_block(s)->stacks; }

int experts_at_once(const sq_session *s) {
    return max_int(s->block->experts.chosen, running_block(s)->slot_count / WAVES);
}

static void take_oldest_slot(block_cache *b, int expert, uint64_t time) {
    int oldest = 0;
    for (int i = 1; i < b->slot_count; i++)
        if (b->slots[i].last_used < b->slots[oldest].last_used) oldest = i;
    if (b->slots[oldest].expert != ABSENT) b->slot_of[b->slots[oldest].expert] = ABSENT;
    b->slots[oldest] = (slot){expert, time};
    b->slot_of[expert] = oldest;
}

/* Point an expert's filter at its slot, and return the read that will fill it. */
static file_read place_in_slot(const sq_session *s, int stack, int expert) {
    block_cache *b = running_block(s);
    const sq_linear *mapped = stack_of(&s->block->experts, stack);
    const int64_t offset = mapped->filter[expert].signs - s->expert_cache->map;
    const size_t lead = offset % DISK_BLOCK;
    const size_t needed = lead + signs_bytes(mapped, expert);
    uint8_t *into = b->memory + b->slot_of[expert] * slot_bytes(b);
    if (stack == DOWN_STACK) into += b->stack_bytes[UP_STACK];
    b->stacks[stack].filter[expert].signs = into + lead;
    return (file_read){into, offset - (int64_t)lead, whole_blocks(needed), needed};
}

int begin_fetch(const sq_session *s, int needed, int ready) {
    expert_cache *c = s->expert_cache;
    block_cache *b = running_block(s);
    c->clock++;
    for (const expert_group *g = s->groups + needed; g < s->groups + ready; g++)
        b->slots[b->slot_of[g->expert]].last_used = c->clock;
    const int spare_slots = b->slot_count - (ready - needed);
    c->fetched = s->groups + ready;
    c->fetched_count = min_int(s->group_count - ready, min_int(spare_slots, experts_at_once(s)));
    file_read *next = c->reads;
    for (const expert_group *g = c->fetched; g < c->fetched + c->fetched_count; g++) {
        take_oldest_slot(b, g->expert, c->clock);
        for (int stack = 0; stack < STACKS; stack++) *next++ = place_in_slot(s, stack, g->expert);
    }
    begin_reads(c->reader, c->reads, (int)(next - c->reads));
    return c->fetched_count;
}

int end_fetch(const sq_session *s) {
    expert_cache *c = s->expert_cache;
    block_cache *b = running_block(s);
    if (!await_reads(c->reader)) return 0;
    for (const expert_group *g = c->fetched; g < c->fetched + c->fetched_count; g++) {
        b->slots[b->slot_of[g->expert]] = (slot){ABSENT, 0};
        b->slot_of[g->expert] = ABSENT;
    }
    return -1;
}
