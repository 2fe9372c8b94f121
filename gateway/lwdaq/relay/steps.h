/* The steps that are under way on one relay: starting them, sending their jobs, and ending them.
 *
 * A step goes out as one batch of requests if it can. It is cut where it moves to another relay,
 * and after a job that the relay should not wait for. A step that needs drivers on two relays is
 * listed in both. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"

/* Whether the task may start on this driver. It ignores whether the link has room at the moment,
 * because two busy relays might never have room at once. */
bool step_may_start(const struct driver *driver, const struct task *task, nanos now);

/* Asks a task that has left its queue for its jobs. `other` is `own` if it needs one driver. */
void step_start(struct task *task, struct driver *own, struct driver *other, nanos now);

/* Sends the next batch of one waiting step. False if none is ready. If `only_priority`, the step
 * must have `link_priority`, or hold up a task that has. */
bool steps_continue(struct relay_state *relay, bool only_priority, struct poll_time *time);

/* Whether a picture is to be sent next, and no step has started whose sensor could be cleared
 * meanwhile. */
bool steps_want_next_exposure(const struct relay_state *relay, nanos now);

/* For the link's batch_done. */
void steps_batch_done(struct relay_state *relay, void *tag, nanos now);

/* Ends the steps after the link has closed. */
void steps_abort(struct relay_state *relay, enum step_outcome outcome, const char *cause,
                 nanos now);

/* The oldest task under way that is more than a check, or NULL. */
const struct task *steps_first_work(const struct relay_state *relay);

/* Whether such a task needs a paused relay, which may be another than this one. */
bool steps_delay_pause(const struct relay_state *relay);

/* Until when the relay will wait for jobs that it has been sent; 0 if there are none. */
nanos steps_blocked_until(const struct relay_state *relay);
