/* One cycle at work: it asks its instruments to measure, one after the other, and writes a line
 * for each. */
#pragma once

#include "gateway/engine/measuring/acquisition.h"

/* `acquisitions` has those of its steps, by number. It does nothing until it is first reviewed. */
struct cycle *cycle_new(const struct services *services, const struct instrument_config *config,
                        struct acquisition *const *acquisitions);

/* Whoever still waits for it is told that the gateway was busy. */
void cycle_free(struct cycle *cycle);

/* Takes the same cycle from a new configuration, and goes on as it was. False, with nothing
 * changed, if that has other steps or settings. */
bool cycle_reconfigure(struct cycle *cycle, const struct instrument_config *config,
                       struct acquisition *const *acquisitions);

/* Starts it if it is wanted, or sets the time for that. */
void cycle_review(struct cycle *cycle);

/* Follows a change of `switches.stopped`, and reviews. A stop ends a run that no one asked for;
 * review its instruments after that. */
void cycle_follow_run(struct cycle *cycle);

/* For the stop: ends a run where it is, and refuses the requests that remain. */
void cycle_close(struct cycle *cycle);

/* Those who wait for its runs. Review it after adding one. */
struct requests *cycle_requests(struct cycle *cycle);

struct instrument_status cycle_status(const struct cycle *cycle);
