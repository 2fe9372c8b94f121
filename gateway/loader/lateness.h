/* How late each periodic instrument can be, under the rules of lwdaq/relay/scheduler.c. */
#pragma once

#include "gateway/loader/loader.h"

/* For letting go of the relay and connecting again. */
#define RECONNECT_TIME (100 * MILLISECOND)
/* Two relays must both be connected and idle before a step on both begins. */
#define MEETING_TIME (25 * MILLISECOND)

/* What one measurement asks of a crate's link. */
struct link_use {
    nanos blocking; /* the time for which no other driver can have it */
    unsigned gaps;  /* how often it leaves the link to them */
    nanos
        longer_flash; /* what it takes beyond those once its flash has been adjusted to the most */
};

static inline bool needs_two_drivers(const struct instrument_config *instrument)
{
    return instrument->place.driver != instrument->light_source.driver;
}

/* Sets `lateness`, `overdue_after` and `link_priority` in the instruments, and warns of periods
 * that cannot be kept. `uses` goes by their numbers. */
void load_lateness(struct loader *loader, const struct link_use *uses);
