#include "runner.h"

#include <stdlib.h>

#ifdef __x86_64__
#include <cpuid.h>

static int has_f16c(void) {
    unsigned a, b, c, d;
    return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
}
#endif

static const kernels *supported(int index) {
    const kernels *found[3];
    int count = 0;
#if defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && has_f16c();
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw"))
        found[count++] = &sq_avx512;
    if (avx2) found[count++] = &sq_avx2;
#elif defined(__aarch64__)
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
    free(runner);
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
