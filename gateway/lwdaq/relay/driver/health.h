/* Whether a relay's link, or one driver behind it, works. An outage is worth one line in the log,
 * however often it is retried. */
#pragma once

#include "gateway/lwdaq/relay/driver/task.h"

enum health_state {
    HEALTH_UNTRIED,
    HEALTH_WELL,
    HEALTH_FAILED,
    HEALTH_ON_TRIAL, /* answers checks again, but may break the same step as before */
};

struct health {
    enum health_state state;
    char cause[160];
    nanos failed_at;
    const struct task *suspect; /* that ran as it failed; only ever compared */
};

/* `running` may be NULL. Returns true if an outage has begun. */
bool health_fail(struct health *health, const char *cause, const struct task *running, nanos now);

/* `work` has run; NULL after a mere check. Returns true if an outage has ended. */
bool health_answer(struct health *health, const struct task *work, nanos now);
