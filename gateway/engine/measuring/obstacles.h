/* What keeps an instrument from being measured, and why its channels are not good. */
#pragma once

#include "gateway/engine/services/services.h"
#include "gateway/engine/services/waiters.h"

struct obstacle {
    enum quality quality; /* that its channels get; QUALITY_GOOD if there is no obstacle */
    const char *cause;
};

struct obstacle obstacle_of(const struct services *services,
                            const struct instrument_config *instrument);

/* What a request gets. */
struct outcome obstacle_outcome(struct obstacle obstacle);

/* Whether a reload or the stop has paused one of its drivers. */
bool instrument_is_paused(const struct services *services,
                          const struct instrument_config *instrument);

/* What only the instrument's acquisition knows. */
struct last_measurement {
    char *cause; /* of its readings that were not good; or NULL */
    bool missed; /* one that a trigger asked for has not taken place since */
    bool gave_picture;
};

/* Why its channels are not good, in plain words; otherwise "". */
const char *instrument_cause(const struct services *services,
                             const struct instrument_config *instrument,
                             const struct last_measurement *last);
