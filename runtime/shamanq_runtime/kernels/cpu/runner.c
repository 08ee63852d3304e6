#include "runner.h"

#include <stdlib.h>

#include "platform.h"
#include "processor.h"

sq_runner *sq_runner_new(int32_t instruction_set, int32_t threads) {
    sq_runner *runner = malloc(sizeof *runner);
    if (!runner) return NULL;
    *runner = (sq_runner){.kernels = supported_kernels(instruction_set),
                          .pool = pool_new(threads),
                          .threads = threads};
    if (runner->pool) return runner;
    free(runner);
    return NULL;
}

void sq_runner_free(sq_runner *runner) {
    pool_free(runner->pool);
    free_aligned(runner->scratch.data);
    free_aligned(runner->intermediate.data);
    free_aligned(runner->tables.data);
    free(runner);
}

void run_job(sq_runner *runner, int tasks, pool_task run, void *job) {
    if (runner->tally) {
        runner->tally->jobs++;
        runner->tally->tasks += tasks;
    }
    pool_run(runner->pool, tasks, run, job);
}

static size_t whole_lines(size_t size) { return (size + 63) / 64 * 64; }

int reserve(buffer *memory, size_t size) {
    if (size <= memory->size) return 0;
    free_aligned(memory->data);
    memory->data = new_aligned(size);
    memory->size = memory->data ? size : 0;
    return memory->data ? 0 : -1;
}

int reserve_scratch(sq_runner *runner, size_t size_each) {
    /* The stride never shrinks, so that each thread's part stays in its own core's cache. */
    if (size_each > runner->scratch_each) runner->scratch_each = whole_lines(size_each);
    return reserve(&runner->scratch, runner->scratch_each * (size_t)runner->threads);
}
