#include "runner.h"

#include <stdlib.h>

#ifdef __x86_64__
#include <cpuid.h>

static int has_f16c(void) {
    unsigned a, b, c, d;
    return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
}
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>

static int has_dotprod(void) { return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0; }
#elif defined(__ARM_FEATURE_DOTPROD)
static int has_dotprod(void) { return 1; }
#elif defined(__aarch64__)
static int has_dotprod(void) { return 0; }
#endif

static const kernels *supported(int index) {
    const kernels *found[4];
    int count = 0;
#if defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && has_f16c();
    int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
    if (avx512 && __builtin_cpu_supports("avx512vbmi") && __builtin_cpu_supports("avx512vnni"))
        found[count++] = &sq_avx512_vnni;
    if (avx512) found[count++] = &sq_avx512;
    if (avx2) found[count++] = &sq_avx2;
#elif defined(__aarch64__)
    if (has_dotprod()) found[count++] = &sq_neon_dotprod;
    found[count++] = &sq_neon;
#endif
    found[count++] = &sq_portable;
    return index < count ? found[index] : NULL;
}

const char *sq_instruction_set(int32_t index) {
    const kernels *set = supported(index);
    return set ? set->name : NULL;
}

sq_runner *sq_runner_new(int32_t instruction_set, int32_t threads) {
    sq_runner *runner = malloc(sizeof *runner);
    if (!runner) return NULL;
    *runner = (sq_runner){
        .kernels = supported(instruction_set), .pool = pool_new(threads), .threads = threads};
    if (runner->pool) return runner;
    free(runner);
    return NULL;
}

void sq_runner_free(sq_runner *runner) {
    pool_free(runner->pool);
    free(runner->scratch.data);
    free(runner->intermediate.data);
    free(runner->tables.data);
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
    free(memory->data);
    memory->data = aligned_alloc(64, whole_lines(size));
    memory->size = memory->data ? size : 0;
    return memory->data ? 0 : -1;
}

int reserve_scratch(sq_runner *runner, size_t size_each) {
    /* The stride never shrinks, so that each thread's part stays in its own core's cache. */
    if (size_each > runner->scratch_each) runner->scratch_each = whole_lines(size_each);
    return reserve(&runner->scratch, runner->scratch_each * (size_t)runner->threads);
}
