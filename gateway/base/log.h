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
    char text[320];
};

void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

#define log_info(...) log_write(LEVEL_INFO, __VA_ARGS__)
#define log_warning(...) log_write(LEVEL_WARNING, __VA_ARGS__)
#define log_error(...) log_write(LEVEL_ERROR, __VA_ARGS__)

/* Events below `level` stay off stderr. */
void log_set_threshold(enum log_level level);

/* The event `age` places before the latest, or NULL if it is no longer kept. */
const struct log_event *log_recent(size_t age);

const char *log_level_name(enum log_level level);
uint64_t log_dropped(void);
