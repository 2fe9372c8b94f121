#include "adapters/shm/lib/system.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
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

struct daqnet_instant daqnet_instant_now(void)
{
    /* The coarse clock needs no system call, even where the fine one does. */
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    uint32_t ticks = (uint32_t)now.tv_sec * 16 + (uint32_t)now.tv_nsec / 62500000;
    return (struct daqnet_instant){ticks ? ticks : 1,
                                   (uint32_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000};
}
