/* The steps that are under way on one relay: starting them, giving each its turn on the link, and
 * ending them. A step that needs drivers on two relays is in the traffic of both. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"
#include "gateway/lwdaq/relay/link/link.h"

struct traffic {
    struct link *link;
    struct uplink *uplink;

    /* Set by the relay. */
    bool contended; /* more than one driver has work */
    bool paused;
    nanos last_start; /* after this, only steps that do not prolong the connection start */
    nanos kept_until; /* the latest reservation of its drivers; 0 if there is none */

    /* For the relay to read. */
    nanos task_began_at, worked_at;
    uint32_t last_base; /* that the gateway left in a crate's interface */

    TAILQ_HEAD(, seat) seats; /* the oldest first */
    struct flight *sole_user; /* during a timed part that spans two relays */
    uint32_t next_seal;
};

/* A driver, and the traffic of its relay. */
struct berth {
    struct driver *driver;
    struct traffic *traffic;
};

void traffic_init(struct traffic *traffic, struct link *link, struct uplink *uplink);

bool traffic_has_room(const struct traffic *traffic);

/* Whether or not the link has room now: two busy relays might never have it at once. */
bool traffic_admits(struct berth berth, const struct task *task, nanos now);

/* Asks a task that has left its queue for its jobs. The berths are the same for one driver. */
void traffic_start(struct task *task, const struct berth berths[2], nanos now);

/* Sends the next batch of one waiting step. False if none is ready. */
bool traffic_continue(struct traffic *traffic, struct instant *instant);

/* For the link's batch_done. */
void traffic_batch_done(struct traffic *traffic, void *tag, nanos now);

/* Ends the steps after the link has closed. */
void traffic_break(struct traffic *traffic, enum step_outcome outcome, const char *cause,
                   nanos now);

/* After a reload that the steps under way outlive: points them at their drivers' new sections. */
void traffic_adopt_configs(struct traffic *traffic);

bool traffic_is_empty(const struct traffic *traffic);

/* The oldest task under way that is more than a check, or NULL. */
const struct task *traffic_first_work(const struct traffic *traffic);

/* Whether such a task needs a paused relay, which may be another than this one. */
bool traffic_holds_up_a_pause(const struct traffic *traffic);

/* Until when the relay will wait for jobs that it has been sent; 0 if there are none. */
nanos traffic_blocked_until(const struct traffic *traffic);
