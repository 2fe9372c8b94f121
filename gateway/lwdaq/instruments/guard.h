/* How an instrument notices a missing head, and a head that lost power for a moment. Its type names
 * a check for each. The job builder adds the jobs of a probe or a repeat, and this judges their
 * bytes before the step function sees the rest.
 *
 * A head that loses power forgets its command word and sleeps until the next, so a block of samples
 * that the dropout touched ends at the level of a sleeping head. That level is also a plausible
 * reading, such as 22.25 degC. So with POWER_CHECK_REPEAT a step in which a block ends there is run
 * again, and counts only if the same block ends there twice, or more often after a recent dropout.
 */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

/* Over one step and its repeats. It starts zeroed. */
struct guard {
    struct guard_jobs added;
    const char *error;                         /* why the step's jobs were not sent */
    struct job_list repeat;                    /* a copy of them */
    uint8_t times_suspect[MAX_GUARDED_BLOCKS]; /* in a row */
    unsigned passes;
};

/* What a guard keeps between measurements. It starts zeroed. */
struct guard_memory {
    bool was_absent;       /* at the latest probe */
    bool zero_is_usual;    /* the head's 0 V reference always lies at the sleeping level */
    unsigned strict_steps; /* left since a repeat showed a dropout */
};

/* Runs the type's step function, and finishes its jobs. No reading stays good if the step has left
 * out a check that its type says it makes. */
enum step_status guard_run_step(struct guard *guard, struct step *step);

enum guard_result {
    GUARD_PASSED,     /* the bytes are now only those that the step asked for */
    GUARD_REPEAT,     /* the step has its jobs again */
    GUARD_FAILED,     /* the step has its readings, and none is good */
    GUARD_POWER_LOST, /* in one repeat after another */
};

/* Judges what the step's jobs have read. */
enum guard_result guard_check(struct guard *guard, struct guard_memory *memory, struct step *step,
                              uint8_t *bytes, size_t *length);
void guard_free(struct guard *guard);

/* Leaves the jobs of a first step in `step`, without sending them. Returns why the type cannot be
 * used, as a constant text; or NULL. */
const char *guard_dry_run(struct step *step);

extern const char power_lost_cause[], no_camera_cause[];

/* Whether a step's cause says that its head did not answer at all. */
bool is_cause_of_silence(const char *cause);

/* The checks that a step makes itself. */

enum { RECHECK_SAMPLES = 16 };

/* Fails the step unless a head's two references differ clearly, and the one that was read first
 * is the same `again` at the end. That catches a head plugged in or pulled out meanwhile, whose
 * other blocks would look plausible. */
bool references_are_good(struct step *step, const struct sample_block *first,
                         const struct sample_block *other, const struct sample_block *again);

/* Sends an input-output head its outputs, and reads its references before and after. A loop job
 * would clear the outputs. The second function judges the bytes that the jobs have read. */
void jobs_set_outputs(struct job_list *jobs, struct job_target target);
bool outputs_reached_head(const uint8_t *bytes);

/* While a head heats or exposes it cannot be asked, so device power is watched through the driver's
 * own supply monitor. Selecting that sends nothing to the head. This is the shortest watch. */
#define MIN_SUPPLY_WATCH (SETTLING_TIME + ADC16_CONVERSION_NS)

/* Samples the +5 V supply for `time`, and selects the device again. */
void jobs_watch_supply(struct job_list *jobs, nanos time);
uint32_t supply_samples(nanos time);

/* Whether two such samples show the same supply; and whether all of a block's do. */
bool supply_is_same(struct step *step, int sample, int other);
bool supply_held(struct step *step, const struct sample_block *samples);

/* Whether a burst is the flat line near 0 V that a head gives after a dropout. */
bool burst_looks_asleep(struct step *step, const struct sample_block *burst);

/* Whether a sample is at that level, within the noise of a real head. */
bool is_at_level(double counts, double level);

/* Where a sleeping head's level cannot be measured: whether a sample could be it. */
bool is_near_zero(double counts);
