/* One instrument at work: when it measures, what its channels say meanwhile, and who is told of
 * the readings. The steps of a measurement are its stepper's. */
#pragma once

#include "gateway/engine/measuring/requests.h"
#include "gateway/engine/services/services.h"

/* It does nothing until it is first reviewed. */
struct acquisition *acquisition_new(const struct services *services,
                                    const struct instrument_config *config);

/* Whoever still waits for it is told that the gateway was busy. */
void acquisition_free(struct acquisition *acquisition);

/* Takes the same instrument from a new configuration, and goes on as it was. False, with nothing
 * changed, if that measures something else or in another way. */
bool acquisition_reconfigure(struct acquisition *acquisition,
                             const struct instrument_config *config);

/* Brings its channels and its place in the queue in line with the links and switches. Call it
 * whenever one of those has changed. */
void acquisition_review(struct acquisition *acquisition);

/* Follows a change of `switches.stopped`, and reviews. */
void acquisition_follow_run(struct acquisition *acquisition);

/* For the stop: refuses the requests that remain, and shows its channels as `stopped`. */
void acquisition_close(struct acquisition *acquisition);

/* Those who wait for its measurements. Review it after adding one. */
struct requests *acquisition_requests(struct acquisition *acquisition);

struct instrument_status acquisition_status(const struct acquisition *acquisition);
void acquisition_look_at_image(struct acquisition *acquisition);
