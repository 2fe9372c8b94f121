/* Takes an instrument through the steps of a measurement: it queues the jobs of each, and hands
 * their bytes to the instrument's step function, on the analysis pool if it uses that. It keeps
 * what the instrument remembers between measurements. When to measure is its owner's choice. */
#pragma once

#include "gateway/base/waiters.h"
#include "gateway/engine/analysis_pool.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "gateway/lwdaq/relay/relays.h"

/* How a measurement ended. It lasts only for the call that is given it. */
struct sequencer_result {
    enum step_outcome outcome; /* of its last step; STEP_NOT_RUN if `may_go_on` ended it */
    const char *cause;         /* of an outcome other than STEP_RAN */
    bool began;                /* `begin` had agreed to it */
    const struct step *step;   /* with the readings; NULL if there are none */
    nanos measured;            /* when the oldest of their data was taken */
    nanos stamp;               /* of the last step's DO_STAMP job */
};

/* One serves all sequencers, and must outlive them. */
struct sequencer_owner {
    struct relays *relays;
    struct analysis_pool *pool;
    uint64_t *repeated_steps; /* a counter */

    /* The drivers are free. Sets `requested` and `fields` in the step; or returns false, which
     * leaves the sequencer idle and calls nothing else. */
    bool (*begin)(void *context, struct step *step);
    /* Asked before each analysis, and before each further step. */
    bool (*may_go_on)(void *context);
    /* The sequencer is idle again by now. */
    void (*ended)(void *context, const struct sequencer_result *measurement);
};

/* `site` is the configuration that has the instrument. */
struct sequencer *sequencer_new(struct config *site, const struct instrument_config *config,
                                const struct sequencer_owner *owner, void *context);

/* A step or an analysis that has begun runs to its end, with no call of `ended`. */
void sequencer_free(struct sequencer *sequencer);

/* The same instrument in a new configuration. A measurement under way keeps the old one. */
void sequencer_reconfigure(struct sequencer *sequencer, struct config *site,
                           const struct instrument_config *config);

/* Has an idle sequencer measure, no earlier than `due`; or if `urgent`, ahead of periodic work.
 * After `deadline` it is overdue. */
void sequencer_queue(struct sequencer *sequencer, nanos due, nanos deadline, bool urgent);

/* Whether a measurement has been queued in this way, and has not begun yet. */
bool sequencer_is_queued(const struct sequencer *sequencer, bool urgent);
bool sequencer_has_begun(const struct sequencer *sequencer);

/* Makes it idle, with no call of `ended`. False if a step is running or being analysed. */
bool sequencer_withdraw(struct sequencer *sequencer);

enum result_code result_of_step(enum step_outcome outcome);
