/* Takes an instrument through the steps of a measurement: it queues the jobs of each, and hands
 * their bytes to the instrument's step function, on the analysis pool if that is heavy. It keeps
 * what the instrument remembers between measurements. When to measure is its owner's choice. */
#pragma once

#include "gateway/engine/services/services.h"
#include "gateway/engine/services/waiters.h"
#include "gateway/lwdaq/instruments/instrument.h"

/* How a measurement ended. It lasts only for the call that is given it. */
struct measurement {
    enum step_outcome outcome; /* of its last step; STEP_NOT_RUN if `may_go_on` ended it */
    const char *cause;         /* of an outcome other than STEP_RAN */
    bool began;                /* `begin` had agreed to it */
    const struct step *step;   /* with the readings; NULL if there are none */
    nanos measured;            /* when the oldest of their data was taken */
    nanos stamp;               /* of the last step's DO_STAMP job */
};

struct stepper_owner {
    /* The drivers are free. Sets `requested` and `fields` in the step; or returns false, which
     * leaves the stepper idle and calls nothing else. */
    bool (*begin)(void *context, struct step *step);
    /* Asked before each analysis, and before each further step. */
    bool (*may_go_on)(void *context);
    /* The stepper is idle again by now. */
    void (*ended)(void *context, const struct measurement *measurement);
    void *context;
};

struct stepper *stepper_new(const struct services *services, const struct instrument_config *config,
                            struct stepper_owner owner);

/* A step or an analysis that has begun runs to its end, with no call of `ended`. */
void stepper_free(struct stepper *stepper);

/* The same instrument in a new configuration. A measurement under way keeps the old one. */
void stepper_reconfigure(struct stepper *stepper, const struct instrument_config *config);

/* Has an idle stepper measure, no earlier than `due`; or if `urgent`, ahead of periodic work. */
void stepper_queue(struct stepper *stepper, nanos due, bool urgent);

/* Whether a measurement has been queued in this way, and has not begun yet. */
bool stepper_is_queued(const struct stepper *stepper, bool urgent);
bool stepper_has_begun(const struct stepper *stepper);

/* Makes it idle, with no call of `ended`. False if a step is running or being analysed. */
bool stepper_withdraw(struct stepper *stepper);

enum result_code result_of_step(enum step_outcome outcome);
