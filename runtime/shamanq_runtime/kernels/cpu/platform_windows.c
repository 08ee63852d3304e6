#include "platform.h"

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <process.h>
#include <stdlib.h>
#include <windows.h>

#include "shamanq.h"

void *new_aligned(size_t size) { return _aligned_malloc(size ? size : 1, ALIGNMENT); }
void *new_huge(size_t size) { return new_aligned(size); }
void free_aligned(void *memory) { _aligned_free(memory); }

/* On Windows, a large file is only mapped. Python's descriptors belong to another C runtime. */
size_t read_at(int descriptor, void *into, size_t size, int64_t offset) {
    (void)descriptor, (void)into, (void)size, (void)offset;
    return 0;
}

struct os_thread {
    HANDLE handle;
    void (*run)(void *argument);
    void *argument;
};

static unsigned __stdcall begin(void *argument) {
    os_thread *self = argument;
    self->run(self->argument);
    return 0;
}

os_thread *start_thread(void (*run)(void *argument), void *argument) {
    os_thread *self = malloc(sizeof *self);
    if (!self) return NULL;
    *self = (os_thread){NULL, run, argument};
    if ((self->handle = (HANDLE)_beginthreadex(NULL, 0, begin, self, 0, NULL))) return self;
    free(self);
    return NULL;
}

void join_thread(os_thread *running) {
    WaitForSingleObject(running->handle, INFINITE);
    CloseHandle(running->handle);
    free(running);
}

void yield_thread(void) { SwitchToThread(); }

double seconds_now(void) {
    LARGE_INTEGER ticks, frequency;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&frequency);
    return (double)ticks.QuadPart / (double)frequency.QuadPart;
}

struct gate {
    SRWLOCK lock;
    CONDITION_VARIABLE condition;
};

gate *new_gate(void) {
    gate *self = malloc(sizeof *self);
    if (self) *self = (gate){SRWLOCK_INIT, CONDITION_VARIABLE_INIT};
    return self;
}

void free_gate(gate *self) { free(self); }
void lock_gate(gate *self) { AcquireSRWLockExclusive(&self->lock); }
void unlock_gate(gate *self) { ReleaseSRWLockExclusive(&self->lock); }
void wait_at(gate *self) { SleepConditionVariableSRW(&self->condition, &self->lock, INFINITE, 0); }
void wake_all(gate *self) { WakeAllConditionVariable(&self->condition); }

/* Windows refuses to shrink a file that is mapped, so there is nothing to guard against. */
int32_t sq_guard_map(void *start, size_t size) {
    (void)start, (void)size;
    return -1;
}

void sq_unguard_map(int32_t guard) { (void)guard; }
#endif
