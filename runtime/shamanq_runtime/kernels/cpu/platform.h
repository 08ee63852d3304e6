/* All that the engine needs of the operating system. platform_posix.c and platform_windows.c
 * provide it, and also sq_guard_map. */
#ifndef SQ_PLATFORM_H
#define SQ_PLATFORM_H

#include <stddef.h>
#include <stdint.h>

enum { ALIGNMENT = 128 }; /* two cache lines, which some processors fetch together */

/* Every function that returns a pointer gives NULL on failure, and every one that frees takes it.
 */
void *new_aligned(size_t size);
void *new_huge(size_t size); /* the same, in huge pages if the system has them */
void free_aligned(void *memory);

/* Returns how many bytes came, which is less than `size` after an error or at the file's end. */
size_t read_at(int descriptor, void *into, size_t size, int64_t offset);

typedef struct os_thread os_thread;
os_thread *start_thread(void (*run)(void *argument), void *argument);
void join_thread(os_thread *running);
void yield_thread(void);
double seconds_now(void);

/* A lock with one condition. `wait_at` needs the lock, and may return with no call of `wake_all`.
 */
typedef struct gate gate;
gate *new_gate(void);
void free_gate(gate *self);
void lock_gate(gate *self);
void unlock_gate(gate *self);
void wait_at(gate *self);
void wake_all(gate *self);

#endif
