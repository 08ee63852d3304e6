/* Each thread gets a run of neighbouring tasks, so from job to job the same data stays in its
 * core's cache; then it helps others. The caller waits for tasks, not for threads, so a thread that
 * the system has put aside delays nothing unless it holds a task. */
#include "pool.h"

#include <stdatomic.h>
#include <stdint.h>

#include "platform.h"

enum {
    SPINS_PER_YIELD = 256,
    NEIGHBOURS = 3, /* that a worker helps; looking at everyone would cost many threads too much */
};
#define IDLE_SECONDS 2e-3 /* long enough to bridge the sampling between two tokens */

typedef struct {
    /* The end of its run above its next task: one addition claims a task and shows if it exists. */
    _Alignas(ALIGNMENT) _Atomic uint64_t tickets;
    pool_task run;
    void *job;
    pool *owner;
    os_thread *handle;
    int index;
} worker;

struct pool {
    _Alignas(ALIGNMENT) atomic_int unfinished;
    _Alignas(ALIGNMENT) atomic_int sleepers;
    atomic_int closing;
    atomic_int threads;
    worker *workers; /* the first is the caller */
    gate *idle;
};

static int is_task(uint64_t ticket) { return (uint32_t)ticket < ticket >> 32; }
static int is_called(worker *me) { return is_task(me->tickets) || me->owner->closing; }

static void relax(unsigned spins) {
    if (spins % SPINS_PER_YIELD == 0) yield_thread();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static void take_tasks(pool *self, worker *from, int thread) {
    int done = 0;
    while (is_task(from->tickets)) {
        uint64_t ticket = atomic_fetch_add(&from->tickets, 1);
        if (!is_task(ticket)) break;
        from->run(from->job, (int)(uint32_t)ticket, thread);
        done++;
    }
    if (done) self->unfinished -= done;
}

static void await_call(pool *self, worker *me) {
    double deadline = 0;
    for (unsigned spins = 1; !is_called(me); spins++) {
        relax(spins);
        if (spins % SPINS_PER_YIELD) continue;
        if (deadline == 0) deadline = seconds_now() + IDLE_SECONDS;
        if (seconds_now() < deadline) continue;
        lock_gate(self->idle);
        self->sleepers++;
        if (!is_called(me)) wait_at(self->idle);
        self->sleepers--;
        unlock_gate(self->idle);
        deadline = 0;
    }
}

static void work(void *argument) {
    worker *me = argument;
    pool *self = me->owner;
    for (await_call(self, me); !self->closing; await_call(self, me))
        for (int i = 0, threads = self->threads; i <= NEIGHBOURS && i < threads; i++)
            take_tasks(self, &self->workers[(me->index + i) % threads], me->index);
}

static void wake_sleepers(pool *self) {
    if (!self->sleepers) return;
    lock_gate(self->idle);
    wake_all(self->idle);
    unlock_gate(self->idle);
}

pool *pool_new(int threads) {
    pool *self = new_aligned(sizeof *self);
    worker *workers = new_aligned((size_t)threads * sizeof *workers);
    gate *idle = new_gate();
    if (!self || !workers || !idle) {
        free_aligned(self);
        free_aligned(workers);
        free_gate(idle);
        return NULL;
    }
    *self = (pool){.workers = workers, .threads = 1, .idle = idle};
    for (int i = 0; i < threads; i++) workers[i] = (worker){.owner = self, .index = i};
    for (; self->threads < threads; self->threads++) {
        worker *next = &workers[self->threads];
        if (!(next->handle = start_thread(work, next))) break; /* fewer threads still work */
    }
    return self;
}

void pool_free(pool *self) {
    if (!self) return;
    self->closing = 1;
    wake_sleepers(self);
    for (int i = 1; i < self->threads; i++) join_thread(self->workers[i].handle);
    free_gate(self->idle);
    free_aligned(self->workers);
    free_aligned(self);
}

void pool_run(pool *self, int tasks, pool_task run, void *job) {
    if (tasks == 1 || self->threads == 1) {
        for (int task = 0; task < tasks; task++) run(job, task, 0);
        return;
    }
    int threads = tasks < self->threads ? tasks : self->threads;
    atomic_store_explicit(&self->unfinished, tasks, memory_order_relaxed);
    for (int i = 0; i < threads; i++) {
        worker *each = &self->workers[i];
        uint64_t first = (uint64_t)tasks * i / threads, end = (uint64_t)tasks * (i + 1) / threads;
        each->run = run;
        each->job = job;
        atomic_store_explicit(&each->tickets, end << 32 | first, memory_order_release);
    }
    /* A worker that is falling asleep may miss this call. Its tasks are then done below. */
    wake_sleepers(self);
    for (int i = 0; i < threads && self->unfinished; i++) take_tasks(self, &self->workers[i], 0);
    for (unsigned spins = 1; self->unfinished; spins++) relax(spins);
}
