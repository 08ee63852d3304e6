#include "platform.h"

#ifndef _WIN32
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "shamanq.h"

void *new_aligned(size_t size) {
    return aligned_alloc(ALIGNMENT, (size + ALIGNMENT - !!size) / ALIGNMENT * ALIGNMENT);
}

void *new_huge(size_t size) {
    enum { HUGE_PAGE = 2 << 20 };
    size = (size / HUGE_PAGE + 1) * HUGE_PAGE;
    void *memory = aligned_alloc(HUGE_PAGE, size);
#ifdef MADV_HUGEPAGE
    if (memory) madvise(memory, size, MADV_HUGEPAGE);
#endif
    return memory;
}

void free_aligned(void *memory) { free(memory); }

size_t read_at(int descriptor, void *into, size_t size, int64_t offset) {
    size_t came = 0;
    while (came < size) {
        ssize_t more = pread(descriptor, (char *)into + came, size - came, offset + (int64_t)came);
        if (more <= 0) break;
        came += more;
    }
    return came;
}

struct os_thread {
    pthread_t handle;
    void (*run)(void *argument);
    void *argument;
};

static void *begin(void *argument) {
    os_thread *self = argument;
    self->run(self->argument);
    return NULL;
}

os_thread *start_thread(void (*run)(void *argument), void *argument) {
    os_thread *self = malloc(sizeof *self);
    if (!self) return NULL;
    *self = (os_thread){.run = run, .argument = argument};
    sigset_t all, before; /* signals belong to the caller's threads */
    sigfillset(&all);
    sigdelset(&all, SIGBUS); /* a blocked fault kills without reaching its handler */
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failed = pthread_create(&self->handle, NULL, begin, self);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!failed) return self;
    free(self);
    return NULL;
}

void join_thread(os_thread *running) {
    pthread_join(running->handle, NULL);
    free(running);
}

void yield_thread(void) { sched_yield(); }

double seconds_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

struct gate {
    pthread_mutex_t lock;
    pthread_cond_t condition;
};

gate *new_gate(void) {
    gate *self = malloc(sizeof *self);
    if (!self) return NULL;
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->condition, NULL);
    return self;
}

void free_gate(gate *self) {
    if (!self) return;
    pthread_cond_destroy(&self->condition);
    pthread_mutex_destroy(&self->lock);
    free(self);
}

void lock_gate(gate *self) { pthread_mutex_lock(&self->lock); }
void unlock_gate(gate *self) { pthread_mutex_unlock(&self->lock); }
void wait_at(gate *self) { pthread_cond_wait(&self->condition, &self->lock); }
void wake_all(gate *self) { pthread_cond_broadcast(&self->condition); }

/* A mapped file that shrinks under a read raises SIGBUS, which Python cannot handle. The handler
 * turns the whole map into zeros, so that the read goes on, and the next check of the file fails.
 */
enum { MOST_MAPS = 256 };

static struct {
    char *_Atomic start;
    _Atomic size_t size;
} maps[MOST_MAPS];
static struct sigaction earlier;

static void on_bus_error(int number, siginfo_t *cause, void *context) {
    (void)context;
    for (int i = 0; i < MOST_MAPS; i++) {
        char *start = maps[i].start;
        size_t size = maps[i].size;
        int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
        if (start && cause->si_code > 0 && (uintptr_t)cause->si_addr - (uintptr_t)start < size &&
            mmap(start, size, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED)
            return;
    }
    sigaction(number, &earlier, NULL);
    raise(number);
}

static void install(void) {
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};
    sigemptyset(&action.sa_mask);
    sigaction(SIGBUS, &action, &earlier);
}

int32_t sq_guard_map(void *start, size_t size) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, install);
    for (int i = 0; i < MOST_MAPS; i++)
        if (atomic_compare_exchange_strong(&maps[i].start, &(char *){NULL}, (char *)start)) {
            maps[i].size = size;
            return i;
        }
    return -1;
}

void sq_unguard_map(int32_t guard) {
    if (guard < 0) return;
    maps[guard].size = 0;
    maps[guard].start = NULL;
}
#endif
