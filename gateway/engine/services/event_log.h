/* Lines that the engine logs often: a burst of them is allowed, and then a few a second. */
#pragma once

#include "gateway/base/throttle.h"

struct event_log {
    const char *events; /* what the lines are about, in the plural */
    uint64_t *left_out; /* counts those that were not allowed */
    struct throttle throttle;
};

bool event_log_allows(struct event_log *log);
