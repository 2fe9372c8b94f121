/* The time, as an argument. Whoever is handed it may also ask to be called again. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"

struct instant {
    nanos now;
    nanos wake; /* the earliest time that was asked about and has not come */
};

static inline struct instant instant_at(nanos now)
{
    return (struct instant){now, NEVER};
}

static inline void instant_wake_at(struct instant *instant, nanos when)
{
    if (when > instant->now && when < instant->wake)
        instant->wake = when;
}

static inline bool instant_reached(struct instant *instant, nanos when)
{
    instant_wake_at(instant, when);
    return when <= instant->now;
}
