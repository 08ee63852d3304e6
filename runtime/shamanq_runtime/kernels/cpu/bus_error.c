/* A mapped file that shrinks under a read raises SIGBUS, which Python cannot handle. */
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "shamanq.h"

static const char message[] =
    "Error: The model's file was written over, or its disk failed, while it was in use. "
    "Start again. To replace a file that is in use, rename the new one over it.\n";

static void explain(int number, siginfo_t *cause, void *context) {
    (void)context;
    if (cause->si_code != BUS_ADRERR) {
        signal(number, SIG_DFL);
        raise(number);
        return;
    }
    static atomic_flag said = ATOMIC_FLAG_INIT; /* several threads fault at once */
    while (atomic_flag_test_and_set(&said)) pause();
    ssize_t written = write(STDERR_FILENO, message, sizeof message - 1);
    (void)written;
    _exit(1);
}

void sq_explain_bus_errors(void) {
    struct sigaction action = {.sa_sigaction = explain, .sa_flags = SA_SIGINFO};
    sigemptyset(&action.sa_mask);
    sigaction(SIGBUS, &action, NULL);
}
