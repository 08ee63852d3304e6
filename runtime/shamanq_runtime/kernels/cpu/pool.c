/* Each thread gets a run of neighbouring tasks, so from job to job the same data stays in its
 * core's cache; then it helps others. The caller waits for tasks, not for threads, so a thread that
 * the system has put aside delays nothing unless it holds a task. */
#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

enum {
    SPINS_PER_YIELD = 256,
    NEIGHBOURS = 3, /* that a worker helps; looking at everyone would cost many threads too much */
};
#define IDLE_SECONDS 2e-3 /* long enough to bridge the sampling between two tokens */

typedef struct {
    /* The end of its run above its next task: one addition claims a task and shows if it exists. */
    _Alignas(128) _Atomic uint64_t tickets;
    pool_task run;
    void *job;
    pool *owner;
    pthread_t handle;
    int index;
} worker;

struct pool {
    _Alignas(128) atomic_int unfinished;
    _Alignas(128) atomic_int sleepers;
    atomic_int closing;
    atomic_int threads;
    worker *workers; /* the first is the caller */
    pthread_mutex_t lock;
    pthread_cond_t wake;
};

static int is_task(uint64_t ticket) { return (uint32_t)ticket < ticket >> 32; }
static int is_called(worker *me) { return is_task(me->tickets) || me->owner->closing; }

static void relax(unsigned spins) {
    if (spins % SPINS_PER_YIELD == 0) sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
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
        if (deadline == 0) deadline = now() + IDLE_SECONDS;
        if (now() < deadline) continue;
        pthread_mutex_lock(&self->lock);
        self->sleepers++;
        if (!is_called(me)) pthread_cond_wait(&self->wake, &self->lock);
        self->sleepers--;
        pthread_mutex_unlock(&self->lock);
        deadline = 0;
    }
}

static void *work(void *argument) {
    worker *me = argument;
    pool *self = me->owner;
    for (await_call(self, me); !self->closing; await_call(self, me))
        for (int i = 0, threads = self->threads; i <= NEIGHBOURS && i < threads; i++)
            take_tasks(self, &self->workers[(me->index + i) % threads], me->index);
    return NULL;
}

static void wake_sleepers(pool *self) {
    if (!self->sleepers) return;
    pthread_mutex_lock(&self->lock);
    pthread_cond_broadcast(&self->wake);
    pthread_mutex_unlock(&self->lock);
}

pool *pool_new(int threads) {
    pool *self = aligned_alloc(_Alignof(pool), sizeof *self);
    worker *workers = aligned_alloc(_Alignof(worker), (size_t)threads * sizeof *workers);
    if (!self || !workers) {
        free(self);
        free(workers);
        return NULL;
    }
    *self = (pool){.workers = workers, .threads = 1};
    for (int i = 0; i < threads; i++) workers[i] = (worker){.owner = self, .index = i};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->wake, NULL);
    sigset_t all, before; /* signals belong to the caller's threads */
    sigfillset(&all);
    sigdelset(&all, SIGBUS); /* a blocked fault kills without reaching its handler */
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (; self->threads < threads; self->threads++) {
        worker *next = &workers[self->threads];
        if (pthread_create(&next->handle, NULL, work, next)) break; /* fewer threads still work */
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return self;
}

void pool_free(pool *self) {
    if (!self) return;
    self->closing = 1;
    wake_sleepers(self);
    for (int i = 1; i < self->threads; i++) pthread_join(self->workers[i].handle, NULL);
    pthread_cond_destroy(&self->wake);
    pthread_mutex_destroy(&self->lock);
    free(self->workers);
    free(self);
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
