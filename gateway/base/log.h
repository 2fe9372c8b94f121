/* The log: one line an event on stderr, and the latest events in memory. For the loop's thread
 * only. A line that stderr cannot take at once is dropped and counted, so logging never blocks.
 * Log a change of state, once; never a state that lasts. */
#pragma once

#include <stddef.h>

#include "gateway/base/clock.h"

enum log_level { LEVEL_INFO, LEVEL_WARNING, LEVEL_ERROR };

struct log_event {
    uint64_t serial; /* from 1 */
    nanos unix_time;
    enum log_level level;
    char text[560];
};

void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

#define log_info(...) log_write(LEVEL_INFO, __VA_ARGS__)
#define log_warning(...) log_write(LEVEL_WARNING, __VA_ARGS__)
#define log_error(...) log_write(LEVEL_ERROR, __VA_ARGS__)

/* If stderr is a file, a thread writes to it from now on, since the disk under it may hang. */
void log_start_writer(void);

/* Waits until that thread has caught up. The end of the process would lose its lines. */
void log_await_writer(nanos deadline);

/* Events below `level` stay off stderr. */
void log_set_threshold(enum log_level level);

/* The event `age` places before the latest, or NULL if it is no longer kept. */
const struct log_event *log_recent(size_t age);

const char *log_level_name(enum log_level level);
uint64_t log_dropped(void);

/* Rate limits, so that a repeated event cannot fill the log. */

/* A token bucket for one kind of line. A zeroed one is ready. */
struct throttle {
    nanos spent_until;
    uint64_t left_out; /* lines refused since the bucket was last full */
};

/* Whether a line may be logged now: `burst` of them at once, and then one each `spacing`. */
bool throttle_allows(struct throttle *throttle, unsigned burst, nanos spacing);

/* Logs a warning about something that a counter follows, at most once in ten minutes. */
void log_warning_throttled(struct throttle *throttle, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Lines that the engine logs often: a burst of them is allowed, and then a few a second. */

struct event_log {
    const char *events; /* what the lines are about, in the plural */
    uint64_t *left_out; /* counts those that were not allowed */
    struct throttle throttle;
};

bool event_log_allows(struct event_log *log);
