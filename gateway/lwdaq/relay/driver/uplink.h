/* What the drivers behind one relay know of it. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/lwdaq/relay/driver/health.h"

struct relay_counts {
    uint64_t connections, steps, broken_steps, link_failures, timeouts, bad_replies;
    uint64_t requests_expired, resets, unproven_steps, late_steps;
};

struct uplink {
    struct health health;
    enum { RELAY_AT_HAND, RELAY_WITH_GUEST, RELAY_SILENT_TO_US } availability;
    struct timer *wake; /* has the relay look at its drivers */
    struct relay_counts counts;
};

static inline void uplink_wake(const struct uplink *uplink)
{
    timer_at(uplink->wake, 0);
}
