#include "gateway/engine/sequencer.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"

enum { MAX_RESTARTS = 2 };

/* Each step goes down this list. AWAITING_POOL leads back to QUEUED, and only heavy types wait in
 * it. */
enum phase { IDLE, QUEUED, AWAITING_POOL, RUNNING, IN_ANALYSIS };

/* A measurement that has begun. */
struct progress {
    struct config *config; /* that `step` points into */
    struct step step;
    enum step_status status;
    uint8_t *bytes;
    nanos began[MAX_STEPS], stamp;
    unsigned restarts;
    struct guard guard;
};

struct sequencer {
    struct config *site;
    const struct instrument_config *config;
    const struct sequencer_owner *owner;
    void *context; /* for the owner's calls; NULL once it has been freed */
    enum phase phase;
    struct progress *progress; /* or NULL */
    void *state;               /* the instrument's `state` */
    struct guard_memory guard_memory;
    struct task task;
    struct pool_client client;
};

enum result_code result_of_step(enum step_outcome outcome)
{
    static const enum result_code codes[] = {[STEP_RAN] = RESULT_DONE,
                                             [STEP_LINK_DOWN] = RESULT_LINK_DOWN,
                                             [STEP_TIMED_OUT] = RESULT_TIMED_OUT,
                                             [STEP_BAD_DATA] = RESULT_NOT_GOOD,
                                             [STEP_NOT_RUN] = RESULT_BUSY,
                                             [STEP_SEQUENCE_LOST] = RESULT_TIMED_OUT};
    return codes[outcome];
}

static void free_progress(struct progress *progress)
{
    if (!progress)
        return;
    jobs_free(&progress->step.jobs);
    guard_free(&progress->guard);
    image_release(progress->step.image);
    free(progress->step.block);
    free(progress->step.fields);
    free(progress->bytes);
    config_release(progress->config);
    free(progress);
}

/* Returns what there was of a measurement, for the caller to free. */
static struct progress *become_idle(struct sequencer *sequencer)
{
    struct progress *progress = sequencer->progress;
    sequencer->progress = NULL;
    sequencer->phase = IDLE;
    return progress;
}

static void destroy(struct sequencer *sequencer)
{
    free_progress(sequencer->progress);
    free(sequencer->state);
    free(sequencer);
}

static void end(struct sequencer *sequencer, struct sequencer_result measurement)
{
    struct progress *progress = become_idle(sequencer);
    measurement.began = progress;
    sequencer->owner->ended(sequencer->context, &measurement);
    free_progress(progress);
}

static void end_with_readings(struct sequencer *sequencer, enum step_outcome outcome)
{
    const struct progress *progress = sequencer->progress;
    const struct step *step = &progress->step;
    end(sequencer, (struct sequencer_result){
                       .outcome = outcome,
                       .cause = step->cause,
                       .step = step,
                       .measured = progress->began[MIN(step->first_used, step->number - 1)],
                       .stamp = progress->stamp,
                   });
}

/* False, having ended the measurement, if its owner wants no more of it. */
static bool may_continue(struct sequencer *sequencer)
{
    if (sequencer->owner->may_go_on(sequencer->context))
        return true;
    end(sequencer, (struct sequencer_result){.outcome = STEP_NOT_RUN, .cause = PAUSE_CAUSE});
    return false;
}

static void enqueue(struct sequencer *sequencer)
{
    sequencer->phase = QUEUED;
    task_submit(sequencer->owner->relays, &sequencer->task);
}

/* The outputs that a head holds may have been set since the last step. */
static void update_targets(const struct sequencer *sequencer, struct step *step)
{
    step->device = relays_target(sequencer->owner->relays, sequencer->config->place);
    step->light_source = relays_target(sequencer->owner->relays, sequencer->config->light_source);
}

static void run_step_function(struct progress *progress)
{
    progress->status = guard_run_step(&progress->guard, &progress->step);
}

static bool begin(struct sequencer *sequencer)
{
    const struct instrument_config *config = sequencer->config;
    struct progress *progress = NEW(struct progress);
    struct step *step = &progress->step;
    *step =
        (struct step){.config = config, .settings = config->settings, .state = sequencer->state};
    sequencer->phase = IDLE;
    if (!sequencer->owner->begin(sequencer->context, step)) {
        free(progress);
        return false;
    }
    sequencer->progress = progress;
    progress->config = config_retain(sequencer->site);
    step->block = config->fast_rate ? NEW(struct fast_block) : NULL;
    update_targets(sequencer, step);
    run_step_function(progress);
    return true;
}

/* Starts the measurement again from step 0. */
static void rewind_measurement(struct sequencer *sequencer)
{
    struct step *step = &sequencer->progress->step;
    jobs_free(&step->jobs);
    image_release(step->image);
    *step = (struct step){.config = step->config,
                          .settings = step->settings,
                          .state = step->state,
                          .requested = step->requested,
                          .now = step->now,
                          .block = step->block,
                          .fields = step->fields};
    update_targets(sequencer, step);
    run_step_function(sequencer->progress);
}

/* Jobs that were made before an operation set the head's outputs would set them back. */
static bool has_old_outputs(const struct sequencer *sequencer)
{
    struct held_outputs then = sequencer->progress->step.device.held;
    struct held_outputs now =
        relays_target(sequencer->owner->relays, sequencer->config->place).held;
    return then.logic != now.logic || memcmp(then.codes, now.codes, sizeof now.codes) != 0;
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct sequencer *sequencer = CONTAINER_OF(task, struct sequencer, task);
    if (sequencer->config->type->uses_pool &&
        !pool_admits(sequencer->owner->pool, &sequencer->client, task->driver, task->urgent)) {
        sequencer->phase = AWAITING_POOL;
        return false;
    }
    if (!sequencer->progress && !begin(sequencer))
        return false;
    if (has_old_outputs(sequencer))
        rewind_measurement(sequencer);
    struct step *step = &sequencer->progress->step;
    sequencer->phase = RUNNING;
    *jobs = step->jobs;
    step->jobs = (struct job_list){0};
    return true;
}

static void continue_or_end(struct sequencer *sequencer)
{
    struct progress *progress = sequencer->progress;
    free(progress->bytes);
    progress->bytes = NULL;
    if (progress->status == STEP_SEND_JOBS && progress->step.number >= MAX_STEPS)
        progress->status =
            step_fail(&progress->step, QUALITY_NO_SIGNAL, "the measurement did not settle");
    if (progress->status == STEP_FINISHED)
        end_with_readings(sequencer, STEP_RAN);
    else if (may_continue(sequencer))
        enqueue(sequencer);
}

static struct step_driver_info driver_info_of(const struct sequencer *sequencer,
                                              const struct step_result *result)
{
    struct driver_report driver = relays_status(sequencer->owner->relays, sequencer->task.driver);
    return (struct step_driver_info){driver.relay_version, driver.hardware_id,
                                     driver.hardware_version, result->ended - result->stamp};
}

static void count_step(struct progress *progress, const struct step_result *result)
{
    progress->began[progress->step.number++] = result->began;
    progress->stamp = result->stamp;
}

static void take_bytes(struct sequencer *sequencer, struct step_result *result)
{
    struct progress *progress = sequencer->progress;
    progress->step.bytes = progress->bytes = result->bytes;
    progress->step.length = result->length;
    count_step(progress, result);
    progress->step.driver = driver_info_of(sequencer, result);
    result->bytes = NULL;
    update_targets(sequencer, &progress->step);
    if (!sequencer->config->type->uses_pool) {
        run_step_function(progress);
        continue_or_end(sequencer);
    } else if (may_continue(sequencer)) {
        sequencer->phase = IN_ANALYSIS;
        pool_submit(&sequencer->client);
    }
}

/* What the instrument remembers of its head may no longer be true. */
static void clear_state(struct sequencer *sequencer)
{
    memset(sequencer->state, 0, sequencer->config->type->state_size);
}

static void take_untrusted_step(struct sequencer *sequencer, const struct step_result *result)
{
    struct progress *progress = sequencer->progress;
    struct step *step = &progress->step;
    if (step->fields)
        *step->fields = '\0';
    if (result->may_retake && progress->restarts < MAX_RESTARTS) {
        progress->restarts++;
        rewind_measurement(sequencer);
        continue_or_end(sequencer);
        return;
    }
    clear_state(sequencer);
    progress->began[step->number++] = result->began;
    step_fail(step, QUALITY_NO_DEVICE, result->cause);
    end_with_readings(sequencer, STEP_BAD_DATA);
}

static void take_completed_step(struct sequencer *sequencer, struct step_result *result)
{
    struct progress *progress = sequencer->progress;
    switch (guard_check(&progress->guard, &sequencer->guard_memory, &progress->step, result->bytes,
                        &result->length)) {
    case GUARD_PASSED:
        take_bytes(sequencer, result);
        break;
    case GUARD_REPEAT:
        ++*sequencer->owner->repeated_steps;
        continue_or_end(sequencer);
        break;
    case GUARD_FAILED:
        count_step(progress, result);
        end_with_readings(sequencer, STEP_RAN);
        break;
    case GUARD_POWER_LOST:
        take_untrusted_step(
            sequencer, &(struct step_result){.began = result->began, .cause = power_lost_cause});
        break;
    }
}

static void take_failed_step(struct sequencer *sequencer, const struct step_result *result)
{
    if (sequencer->phase == RUNNING)
        clear_state(sequencer);
    end(sequencer, (struct sequencer_result){.outcome = result->outcome, .cause = result->cause});
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct sequencer *sequencer = CONTAINER_OF(task, struct sequencer, task);
    if (!sequencer->context)
        destroy(sequencer);
    else if (result->outcome == STEP_RAN)
        take_completed_step(sequencer, result);
    else if (result->outcome == STEP_BAD_DATA)
        take_untrusted_step(sequencer, result);
    else
        take_failed_step(sequencer, result);
}

static void resume(struct pool_client *client)
{
    enqueue(CONTAINER_OF(client, struct sequencer, client));
}

static void analyse(struct pool_client *client)
{
    run_step_function(CONTAINER_OF(client, struct sequencer, client)->progress);
}

static void on_analysed(struct pool_client *client)
{
    struct sequencer *sequencer = CONTAINER_OF(client, struct sequencer, client);
    if (sequencer->context)
        continue_or_end(sequencer);
    else
        destroy(sequencer);
}

struct sequencer *sequencer_new(struct config *site, const struct instrument_config *config,
                                const struct sequencer_owner *owner, void *context)
{
    struct sequencer *sequencer = NEW(struct sequencer);
    *sequencer = (struct sequencer){
        .owner = owner,
        .context = context,
        .state = xcalloc(1, config->type->state_size),
        .task = {.driver = config->place.driver,
                 .other_driver = config->light_source.driver,
                 .guard_ram = true,
                 .switching = may_have_outputs(config),
                 .plan = plan_step,
                 .finish = finish_step},
        .client = {.resume = resume, .analyse = analyse, .analysed = on_analysed},
    };
    sequencer_reconfigure(sequencer, site, config);
    return sequencer;
}

void sequencer_free(struct sequencer *sequencer)
{
    sequencer->context = NULL;
    if (sequencer_withdraw(sequencer))
        destroy(sequencer);
}

void sequencer_reconfigure(struct sequencer *sequencer, struct config *site,
                           const struct instrument_config *config)
{
    sequencer->site = site;
    sequencer->config = config;
    sequencer->task.expected = config->duration;
}

void sequencer_queue(struct sequencer *sequencer, nanos due, nanos deadline, bool urgent)
{
    sequencer->task.due = due;
    sequencer->task.deadline = deadline;
    sequencer->task.period = period_for_priority(sequencer->config);
    sequencer->task.link_priority = sequencer->config->link_priority && !urgent;
    sequencer->task.urgent = urgent;
    enqueue(sequencer);
}

bool sequencer_is_queued(const struct sequencer *sequencer, bool urgent)
{
    return sequencer->phase != IDLE && !sequencer->progress && sequencer->task.urgent == urgent;
}

bool sequencer_has_begun(const struct sequencer *sequencer)
{
    return sequencer->progress;
}

bool sequencer_withdraw(struct sequencer *sequencer)
{
    if (sequencer->phase == RUNNING ||
        (sequencer->phase == IN_ANALYSIS && !pool_withdraw(&sequencer->client)))
        return false;
    if (sequencer->phase == QUEUED)
        task_withdraw(sequencer->owner->relays, &sequencer->task);
    else if (sequencer->phase == AWAITING_POOL)
        pool_leave(&sequencer->client);
    free_progress(become_idle(sequencer));
    return true;
}
