#include "file_reader.h"

#include <stdlib.h>

#include "platform.h"

enum { READING_THREADS = 8 }; /* they sleep while they wait, so they need no cores of their own */

struct file_reader {
    int descriptor;
    gate *lock; /* for all that follows */
    file_read *reads;
    int count, begun, done, has_failed, is_closing;
    int thread_count;
    os_thread *threads[READING_THREADS];
};

static void read_until_closed(void *argument) {
    file_reader *self = argument;
    lock_gate(self->lock);
    while (!self->is_closing) {
        if (self->begun == self->count) {
            wait_at(self->lock);
            continue;
        }
        file_read *next = &self->reads[self->begun++];
        unlock_gate(self->lock);
        size_t came = read_at(self->descriptor, next->into, next->size, next->offset);
        lock_gate(self->lock);
        self->has_failed |= came < next->needed;
        if (++self->done == self->count) wake_all(self->lock);
    }
    unlock_gate(self->lock);
}

file_reader *file_reader_new(int descriptor) {
    file_reader *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->descriptor = descriptor;
    self->lock = new_gate();
    while (self->lock && self->thread_count < READING_THREADS &&
           (self->threads[self->thread_count] = start_thread(read_until_closed, self)))
        self->thread_count++;
    if (self->thread_count) return self;
    free_gate(self->lock);
    free(self);
    return NULL;
}

void file_reader_free(file_reader *self) {
    if (!self) return;
    lock_gate(self->lock);
    self->is_closing = 1;
    wake_all(self->lock);
    unlock_gate(self->lock);
    for (int i = 0; i < self->thread_count; i++) join_thread(self->threads[i]);
    free_gate(self->lock);
    free(self);
}

void begin_reads(file_reader *self, file_read *reads, int count) {
    lock_gate(self->lock);
    self->reads = reads;
    self->count = count;
    self->begun = 0;
    self->done = 0;
    self->has_failed = 0;
    if (count) wake_all(self->lock);
    unlock_gate(self->lock);
}

int await_reads(file_reader *self) {
    lock_gate(self->lock);
    while (self->done < self->count) wait_at(self->lock);
    int has_failed = self->has_failed;
    unlock_gate(self->lock);
    return has_failed ? -1 : 0;
}
