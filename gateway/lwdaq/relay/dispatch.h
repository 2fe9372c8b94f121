/* The drivers behind one relay, taken in turn: what they ask of it, and starting their steps. */
#pragma once

#include "gateway/lwdaq/relay/driver/chores.h"
#include "gateway/lwdaq/relay/traffic.h"

/* Every driver of a configuration, by number, since a task may need one on another relay. */
struct directory {
    struct driver *drivers[MAX_DRIVERS];
    struct traffic *traffic[MAX_DRIVERS];
};

struct dispatch {
    const struct directory *directory;
    struct driver *drivers;
    size_t count, next;
};

/* What they ask at one instant. */
struct demand {
    bool tasks;   /* due now */
    bool waiting; /* those, or a task on another relay that needs this one */
    enum chore_need chores;
    size_t working;   /* drivers with a task that is due or under way */
    nanos kept_until; /* 0 if no driver is reserved */
};

/* Ends what has run out of time first. */
struct demand dispatch_survey(struct dispatch *dispatch, struct instant *instant);

/* Starts one chore or task. False if none can start. */
bool dispatch_start_one(struct dispatch *dispatch, struct instant *instant);
