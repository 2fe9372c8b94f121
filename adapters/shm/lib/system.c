#include "adapters/shm/lib/system.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

const char *daqnet_segment_name(const char *name)
{
    if (!name)
        name = getenv("LWGATE_SHM");
    return name && *name ? name : DEFAULT_SEGMENT;
}

bool daqnet_segment_path(const char *name, const char *suffix, char path[SEGMENT_PATH_SIZE])
{
    name += *name == '/';
    if (!*name || *name == '.' || strchr(name, '/') || strlen(name) > SEGMENT_MAX_NAME)
        return false;
    return snprintf(path, SEGMENT_PATH_SIZE, "/dev/shm/%s%s", name, suffix) < SEGMENT_PATH_SIZE;
}

int daqnet_segment_open(const char *path, int flags)
{
    return open(path, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);
}

bool daqnet_lock(int fd, size_t offset)
{
    struct flock lock = {.l_type = F_WRLCK, .l_start = (off_t)offset, .l_len = 1};
    return fcntl(fd, F_OFD_SETLK, &lock) == 0;
}

bool daqnet_is_locked(int fd, size_t offset)
{
    /* Asks about a read lock, so that those of readers do not count. */
    struct flock lock = {.l_type = F_RDLCK, .l_start = (off_t)offset, .l_len = 1};
    return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

bool daqnet_futex_wait(const uint32_t *word, uint32_t value, int64_t timeout_ms)
{
    /* The kernel's own timespec, whatever the width of time_t. */
    long timeout[2] = {(long)(timeout_ms / 1000), (long)(timeout_ms % 1000) * 1000000};
    return syscall(SYS_futex, word, FUTEX_WAIT, value, timeout, NULL, 0) == 0 || errno != EINTR;
}

void daqnet_futex_wake(uint32_t *word)
{
    syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

bool daqnet_sleep(int64_t ms)
{
    return poll(NULL, 0, (int)ms) == 0;
}

int64_t daqnet_now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

struct daqnet_coarse_time daqnet_coarse_now(void)
{
    /* The coarse clock needs no system call, even where the fine one does. */
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    uint32_t ticks = (uint32_t)now.tv_sec * 16 + (uint32_t)now.tv_nsec / 62500000;
    return (struct daqnet_coarse_time){ticks ? ticks : 1, (uint32_t)now.tv_sec * 1000 +
                                                              (uint32_t)now.tv_nsec / 1000000};
}

/* Guarded mappings. Touching a mapping beyond the end of its file raises SIGBUS, and whoever may
 * write a segment may truncate it. The handler replaces such a mapping with zeros, which then fails
 * every check. */

/* Guards are reused and never freed, so that the handler can walk them without a lock. */
struct mapping_guard {
    struct mapping_guard *next;
    atomic_bool taken;
    char *_Atomic base;
    atomic_size_t size;
};

static struct mapping_guard *_Atomic guards;
static struct sigaction previous_action;

static bool blank_mapping_at(const char *address)
{
    for (struct mapping_guard *guard = guards; guard; guard = guard->next) {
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
    if (absorbed || (previous_action.sa_handler == SIG_IGN && !is_fault))
        return;
    if (previous_action.sa_handler == SIG_DFL || previous_action.sa_handler == SIG_IGN) {
        signal(SIGBUS, SIG_DFL);
        raise(SIGBUS);
    } else if (previous_action.sa_flags & SA_SIGINFO) {
        previous_action.sa_sigaction(number, info, context);
    } else {
        previous_action.sa_handler(number);
    }
}

static void install_handler(void)
{
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    sigaction(SIGBUS, &action, &previous_action);
}

static struct mapping_guard *take_guard(void)
{
    for (struct mapping_guard *guard = guards; guard; guard = guard->next)
        if (!atomic_exchange(&guard->taken, true))
            return guard;
    struct mapping_guard *guard = calloc(1, sizeof *guard);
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
    struct mapping_guard *guard = take_guard();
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
    for (struct mapping_guard *guard = guards; guard; guard = guard->next) {
        if (guard->base == base) {
            guard->base = NULL;
            guard->taken = false;
        }
    }
    munmap(base, size);
}
