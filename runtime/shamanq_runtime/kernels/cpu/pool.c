/* Threads claim tasks from one counter, and the caller waits for tasks, not for threads. A thread
 * that the system has put aside therefore delays nothing unless it holds a task. */
#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

enum { SPINS_PER_YIELD = 256 };
#define IDLE_SECONDS 2e-3 /* long enough to bridge the sampling between two tokens */

typedef struct {
    pool *owner;
    pthread_t handle;
    int index;
} worker;

struct pool {
    /* The task count above the next task: one addition claims a task and shows if it exists. */
    _Alignas(64) _Atomic uint64_t tickets;
    pool_task run;
    void *job;
    _Alignas(64) atomic_int finished;
    _Alignas(64) atomic_int sleepers;
    atomic_int closing;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    int worker_count;
    worker *workers;
};

static int is_task(uint64_t ticket) { return (uint32_t)ticket < ticket >> 32; }
static int is_called(pool *self) { return is_task(self->tickets) || self->closing; }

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

static void take_tasks(pool *self, int thread) {
    while (is_task(self->tickets)) {
        uint64_t ticket = atomic_fetch_add(&self->tickets, 1);
        if (!is_task(ticket)) return;
        self->run(self->job, (int)(uint32_t)ticket, thread);
        self->finished++;
    }
}

static void await_call(pool *self) {
    double deadline = 0;
    for (unsigned spins = 1; !is_called(self); spins++) {
        relax(spins);
        if (spins % SPINS_PER_YIELD) continue;
        if (deadline == 0) deadline = now() + IDLE_SECONDS;
        if (now() < deadline) continue;
        pthread_mutex_lock(&self->lock);
        self->sleepers++;
        if (!is_called(self)) pthread_cond_wait(&self->wake, &self->lock);
        self->sleepers--;
        pthread_mutex_unlock(&self->lock);
        deadline = 0;
    }
}

static void *work(void *argument) {
    worker *me = argument;
    while (!me->owner->closing) {
        take_tasks(me->owner, me->index);
        await_call(me->owner);
    }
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
    worker *workers = calloc((size_t)threads, sizeof *workers);
    if (!self || !workers) {
        free(self);
        free(workers);
        return NULL;
    }
    *self = (pool){.workers = workers};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->wake, NULL);
    sigset_t all, before; /* signals belong to the caller's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (; self->worker_count < threads - 1; self->worker_count++) {
        worker *next = &workers[self->worker_count];
        *next = (worker){.owner = self, .index = self->worker_count + 1};
        if (pthread_create(&next->handle, NULL, work, next)) break; /* fewer threads still work */
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return self;
}

void pool_free(pool *self) {
    if (!self) return;
    self->closing = 1;
    wake_sleepers(self);
    for (int i = 0; i < self->worker_count; i++) pthread_join(self->workers[i].handle, NULL);
    pthread_cond_destroy(&self->wake);
    pthread_mutex_destroy(&self->lock);
    free(self->workers);
    free(self);
}

void pool_run(pool *self, int tasks, pool_task run, void *job) {
    if (tasks == 1 || !self->worker_count) {
        for (int task = 0; task < tasks; task++) run(job, task, 0);
        return;
    }
    self->run = run;
    self->job = job;
    self->finished = 0;
    self->tickets = (uint64_t)tasks << 32;
    wake_sleepers(self);
    take_tasks(self, 0);
    for (unsigned spins = 1; self->finished < tasks; spins++) relax(spins);
}
