/* The kernels, threads and scratch memory that every operation uses. */
#ifndef SQ_RUNNER_H
#define SQ_RUNNER_H

#include "kernels.h"
#include "pool.h"

typedef struct {
    void *data;
    size_t size;
} buffer;

struct sq_runner {
    const kernels *kernels;
    pool *pool;
    int threads;
    buffer scratch; /* [threads][scratch_each] */
    size_t scratch_each;
    buffer intermediate; /* shared, between two steps of one operation */
    buffer tables;       /* of inputs, where the threads share them */
    sq_tally *tally;     /* of the running phase, or NULL */
};

/* Grow a buffer, dropping what it held. Both return -1 when memory runs out. */
int reserve(buffer *memory, size_t size);
int reserve_scratch(sq_runner *runner, size_t size_each);

void run_job(sq_runner *runner, int tasks, pool_task run, void *job);

SQ_INLINE void *scratch_of(const sq_runner *runner, int thread) {
    return (char *)runner->scratch.data + thread * runner->scratch_each;
}

#endif
