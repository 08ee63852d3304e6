/* Runs a model that test_native_builds.py wrote out, for builds that Python cannot load.
 * Each array and page gets its own allocation, so that AddressSanitizer knows its exact bounds.
 *
 * usage: native_driver IMAGE LOGITS; prints the name of each instruction set that it ran. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shamanq.h"

enum { CHUNK = 77, THREADS = 5, LAST_ALONE = 4, BEST = 8 };

static void take(FILE *image, void *into, size_t size) {
    if (fread(into, 1, size, image) != size) exit(2);
}

static size_t number(FILE *image) {
    uint64_t value;
    take(image, &value, sizeof value);
    return value;
}

static uint8_t **new_pages(const sq_session *session, int kind, int count) {
    uint8_t **pages = malloc(count * sizeof *pages);
    for (int i = 0; i < count; i++) pages[i] = calloc(1, sq_page_bytes(session, kind, 8));
    return pages;
}

static void free_pages(uint8_t **pages, int count) {
    for (int i = 0; i < count; i++) free(pages[i]);
    free(pages);
}

static void spread(float *logits, const int32_t *listed, int rows) {
    float best[BEST];
    memcpy(best, logits, sizeof best);
    for (int row = 0; row < rows; row++) logits[row] = -INFINITY;
    for (int i = 0; i < BEST; i++) logits[listed[i]] = best[i];
}

/* The text runs in chunks and then token by token; the last token gets a shortlist. A chunk ends
 * in two drafts, which are kept. A second sequence decodes beside the chunks. */
static void run(int set, const sq_model *model, const int32_t *ids, int tokens, FILE *out) {
    int rows = model->head.rows, pages = tokens / SQ_PAGE;
    sq_runner *runner = sq_runner_new(set, THREADS);
    sq_session *session = sq_session_new(runner, model, CHUNK + 1);
    uint8_t **open = new_pages(session, SQ_OPEN_PAGE, 2);
    uint8_t **full = new_pages(session, SQ_FULL_PAGE, pages);
    uint8_t **sliding = new_pages(session, SQ_SLIDING_PAGE, pages);
    float *states[2], *inputs = malloc(2 * sq_page_bytes(session, SQ_DRAFT_INPUT, 8) + 1);
    for (int i = 0; i < 2; i++) states[i] = malloc(sq_page_bytes(session, SQ_STATE, 8));
    for (int start = 0, step = 0, count; start < tokens; start += count, step++) {
        int left = tokens - LAST_ALONE - start;
        count = left <= 0 ? 1 : left < CHUNK ? left : CHUNK;
        if (model->side.size && count > SQ_PAGE - start % SQ_PAGE) /* these also share a cache */
            count = SQ_PAGE - start % SQ_PAGE;
        int scored = count < 3 ? count : 3, best = start == tokens - 1 ? BEST : 0;
        int32_t listed[BEST] = {-1};
        sq_shortlist shortlists[3] = {{best, rows, listed, NULL}};
        int drafts = left > 0 && count > 2 ? 2 : 0;
        sq_span spans[2] = {
            {count, start, scored, drafts, 0, 8, 0, open[0], states[0], inputs, {full, sliding}},
            {1, step, 0, 0, 1, 16, 0, open[1], states[1], NULL, {NULL, NULL}}};
        float *logits = malloc(scored * rows * sizeof *logits);
        if (sq_forward(session, spans, left > 0 ? 2 : 1, ids + start, shortlists, logits)) exit(3);
        spans->start += count - drafts, spans->tokens = drafts, spans->drafts = 0;
        if (drafts) sq_keep_drafts(session, spans);
        if (listed[0] >= 0) spread(logits, listed, rows);
        if (left <= count) fwrite(logits, sizeof *logits, scored * rows, out);
        free(logits);
    }
    for (int i = 0; i < 2; i++) free(states[i]);
    free(inputs);
    free_pages(open, 2);
    free_pages(full, pages);
    free_pages(sliding, pages);
    sq_session_free(session);
    sq_runner_free(runner);
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    FILE *image = fopen(arguments[1], "rb"), *out = fopen(arguments[2], "wb");
    size_t tokens = number(image), region_count = number(image);
    char **regions = malloc(region_count * sizeof *regions); /* the ids, the model, the rest */
    for (size_t i = 0; i < region_count; i++) {
        size_t size = number(image);
        take(image, regions[i] = malloc(size), size);
    }
    for (size_t links = number(image); links; links--) {
        size_t holder = number(image), offset = number(image), target = number(image);
        char *pointer = regions[target] + number(image);
        memcpy(regions[holder] + offset, &pointer, sizeof pointer);
    }
    for (int set = 0; sq_instruction_set(set); set++) {
        run(set, (sq_model *)regions[1], (int32_t *)regions[0], (int)tokens, out);
        puts(sq_instruction_set(set));
    }
    for (size_t i = 0; i < region_count; i++) free(regions[i]);
    free(regions);
    return fclose(image) || fclose(out);
}
