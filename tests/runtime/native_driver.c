/* Runs a model that test_native_builds.py wrote out, for builds that Python cannot load.
 * Each array gets its own allocation, so that AddressSanitizer knows its exact bounds.
 *
 * usage: native_driver IMAGE LOGITS; prints the name of each instruction set that it ran. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shamanq.h"

enum { CHUNK = 77 };

static void take(FILE *image, void *into, size_t size) {
    if (fread(into, 1, size, image) != size) exit(2);
}

static size_t number(FILE *image) {
    uint64_t value;
    take(image, &value, sizeof value);
    return value;
}

static void run(int set, const sq_model *model, const int32_t *ids, int tokens, FILE *out) {
    size_t vocabulary = model->head.rows;
    sq_runner *runner = sq_runner_new(set, 3);
    sq_session *session = sq_session_new(runner, model, tokens, CHUNK);
    for (int start = 0, count; start < tokens; start += count) {
        count = start == 0 ? CHUNK : start == CHUNK ? 3 : 1;
        float *logits = malloc(count * vocabulary * sizeof *logits);
        if (sq_forward(session, ids + start, count, start, count, logits)) exit(3);
        fwrite(logits, sizeof *logits, count * vocabulary, out);
        free(logits);
    }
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
        memcpy(regions[holder] + offset, &regions[target], sizeof *regions);
    }
    for (int set = 0; sq_instruction_set(set); set++) {
        run(set, (sq_model *)regions[1], (int32_t *)regions[0], (int)tokens, out);
        puts(sq_instruction_set(set));
    }
    for (size_t i = 0; i < region_count; i++) free(regions[i]);
    free(regions);
    return fclose(image) || fclose(out);
}
