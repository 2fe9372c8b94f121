/* Touching a mapping beyond the end of its file raises SIGBUS, and whoever may write a segment may
 * truncate it. The handler lays zeros over such a mapping, which then fails every check. */
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "adapters/shm/lib/system.h"

/* Guards are reused and never freed, so that the handler can walk them without a lock. */
struct guard {
    struct guard *next;
    atomic_bool taken;
    char *_Atomic base;
    atomic_size_t size;
};

static struct guard *_Atomic guards;
static struct sigaction earlier;

static bool blank_mapping_at(const char *address)
{
    for (struct guard *guard = guards; guard; guard = guard->next) {
        char *base = guard->base;
        size_t size = guard->size;
        if (base && base == guard->base && (uintptr_t)address - (uintptr_t)base < size)
            return mmap(base, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED,
                        -1, 0) != MAP_FAILED;
    }
    return false;
}

static void on_bus_error(int number, siginfo_t *info, void *context)
{
    int error = errno;
    bool is_fault = info->si_code > 0;
    bool absorbed = is_fault && blank_mapping_at(info->si_addr);
    errno = error;
    if (absorbed || (earlier.sa_handler == SIG_IGN && !is_fault))
        return;
    if (earlier.sa_handler == SIG_DFL || earlier.sa_handler == SIG_IGN) {
        signal(SIGBUS, SIG_DFL);
        raise(SIGBUS);
    } else if (earlier.sa_flags & SA_SIGINFO) {
        earlier.sa_sigaction(number, info, context);
    } else {
        earlier.sa_handler(number);
    }
}

static void install_handler(void)
{
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    sigaction(SIGBUS, &action, &earlier);
}

static struct guard *take_guard(void)
{
    for (struct guard *guard = guards; guard; guard = guard->next)
        if (!atomic_exchange(&guard->taken, true))
            return guard;
    struct guard *guard = calloc(1, sizeof *guard);
    if (!guard)
        return NULL;
    guard->taken = true;
    guard->next = guards;
    while (!atomic_compare_exchange_weak(&guards, &guard->next, guard))
        continue;
    return guard;
}

void *daqnet_map(int fd, size_t size, bool writable)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, install_handler);
    struct guard *guard = take_guard();
    if (!guard)
        return NULL;
    char *base = mmap(NULL, size, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
    if (base == MAP_FAILED) {
        guard->taken = false;
        return NULL;
    }
    guard->size = size;
    guard->base = base;
    return base;
}

void daqnet_unmap(void *base, size_t size)
{
    if (!base)
        return;
    for (struct guard *guard = guards; guard; guard = guard->next) {
        if (guard->base == base) {
            guard->base = NULL;
            guard->taken = false;
        }
    }
    munmap(base, size);
}
