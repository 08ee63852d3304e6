/* A mapped file that shrinks under a read raises SIGBUS, which Python cannot handle. The handler
 * turns the whole map into zeros, so that the read goes on, and the next check of the file fails.
 */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>

#include "shamanq.h"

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
