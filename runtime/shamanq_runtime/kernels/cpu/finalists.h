/* The best rows of a head, as the shortlist collects them. */
#ifndef SQ_FINALISTS_H
#define SQ_FINALISTS_H

#include <stdlib.h>

#include "kernels.h"

enum {
    FEWEST_BEST = 8, /* so that the very best has more than the margin to spare */
    MOST_BEST = 1024,
};
#define MARGIN 3.0f        /* standard deviations */
#define TABLE_ERROR 0.012f /* of a sum without its remainder, relative */

/* In a heap with its least value on top. */
static inline void replace_least(float *heap, int size, float value) {
    int at = 0;
    for (int child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && heap[child + 1] < heap[child];
        if (heap[child] >= value) break;
        heap[at] = heap[child];
    }
    heap[at] = value;
}

typedef struct {
    int32_t row;
    float logit;
} finalist;

static inline int by_row(const void *a, const void *b) {
    return ((const finalist *)a)->row - ((const finalist *)b)->row;
}

/* Keeps the list in falling order, with the lower row first in a tie. */
static inline void enter(finalist *list, int size, finalist entrant) {
    int at = size;
    while (at && (entrant.logit > list[at - 1].logit ||
                  (entrant.logit == list[at - 1].logit && entrant.row < list[at - 1].row)))
        at--;
    if (at == size) return;
    memmove(list + at + 1, list + at, (size - 1 - at) * sizeof *list);
    list[at] = entrant;
}

static inline void write_finalists(finalist *list, const sq_shortlist *wanted, float *y) {
    qsort(list, wanted->best, sizeof *list, by_row);
    for (int i = 0; i < wanted->best; i++) {
        wanted->listed[i] = list[i].row;
        y[i] = list[i].logit;
    }
}

#endif
