/* Each driver's queue of tasks, and which task or maintenance starts next on a relay. The shortest
 * period goes first, on a driver and on a crate's link. Requests and overdue tasks share the time
 * with it. */
#pragma once

#include "gateway/lwdaq/relay/driver/maintenance.h"

void scheduler_add(struct driver *driver, struct task *task, nanos now);

/* Takes a queued task out, without telling its owner. */
void scheduler_remove(struct driver *driver, struct task *task);

/* Ends every task in this driver's queue that needs one of those that are true in `needed`. */
void scheduler_end_needing(struct driver *driver, const bool *needed, enum step_outcome outcome,
                           const char *cause);

void scheduler_drop_claim(struct driver *driver);

/* Whether a request is queued, or a periodic task is due. */
bool scheduler_has_due_task(const struct driver *driver, nanos now);

/* What the drivers of a relay need from it at the moment. */
struct relay_demand {
    bool tasks;         /* due now */
    bool waiting;       /* those, or a task on another relay that needs this one */
    bool link_priority; /* a task that is due or under way has it */
    enum maintenance_need maintenance;
    size_t working;   /* drivers with a task that is due or under way */
    nanos kept_until; /* 0 if no driver is reserved */
};

/* Ends what has run out of time first. */
struct relay_demand scheduler_demand(struct relay_state *relay, struct poll_time *time);

/* Starts one task, which may be maintenance. False if none can start. */
bool scheduler_start_one(struct relay_state *relay, struct poll_time *time);

/* Likewise, but only maintenance, or only a task with `link_priority`. */
bool scheduler_start_maintenance(struct relay_state *relay, struct poll_time *time);
bool scheduler_start_with_priority(struct relay_state *relay, struct poll_time *time);
