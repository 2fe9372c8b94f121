/* What the library and the gateway both need of the kernel: guarded mappings, locks and futexes. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define DEFAULT_SEGMENT "/lwgate"
#define COMMAND_SUFFIX ".cmd"

enum { SEGMENT_MAX_NAME = 200, SEGMENT_PATH_SIZE = 256 };

/* `name`, or else the value of LWGATE_SHM, or else the default. */
const char *daqnet_segment_name(const char *name);

/* Where Linux keeps the POSIX segment. The slash that starts `name` is optional. False for a name
 * that no segment can have. */
bool daqnet_segment_path(const char *name, const char *suffix, char path[SEGMENT_PATH_SIZE]);

/* Follows no symbolic link and does not block on a FIFO, since anyone may create files in /dev/shm.
 */
int daqnet_segment_open(const char *path, int flags);

/* A shared mapping that turns into private zeros if its file is truncated. NULL on failure. */
void *daqnet_map(int fd, size_t size, bool writable);
void daqnet_unmap(void *base, size_t size);

/* Write locks on one byte. They belong to the open file, and so end with their process. A gateway
 * holds byte 0 of each of its segments. */
bool daqnet_lock(int fd, size_t offset);
bool daqnet_is_locked(int fd, size_t offset);

/* Sleeps while the word holds `value`. Returns false if a signal ended the sleep. */
bool daqnet_futex_wait(const uint32_t *word, uint32_t value, int64_t timeout_ms);
void daqnet_futex_wake(uint32_t *word);

/* Returns false if a signal ended the sleep. */
bool daqnet_sleep(int64_t ms);

int64_t daqnet_now_ms(void);

/* CLOCK_MONOTONIC to within a tick of the kernel, in the segment's two units, modulo 2^32. */
struct daqnet_coarse_time {
    uint32_t heartbeat; /* sixteenths of a second, and never 0 */
    uint32_t ms;
};

struct daqnet_coarse_time daqnet_coarse_now(void);

/* When a timeout that starts now will end; a negative one never does. */
static inline int64_t deadline_after(int timeout_ms)
{
    return timeout_ms < 0 ? INT64_MAX : daqnet_now_ms() + timeout_ms + (timeout_ms > 0);
}

/* The time left, but no more than `most_ms`. */
static inline int64_t time_left(int64_t deadline, int64_t max_ms)
{
    int64_t left = deadline - daqnet_now_ms();
    return left < max_ms ? left : max_ms;
}
