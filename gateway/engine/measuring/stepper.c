#include "gateway/engine/measuring/stepper.h"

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
    enum step_verdict status;
    uint8_t *bytes;
    nanos began[MAX_STEPS], stamp;
    unsigned restarts;
    struct guard guard;
};

struct stepper {
    const struct services *services;
    const struct instrument_config *config;
    struct stepper_owner owner; /* zeroed once it has been freed */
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
                                             [STEP_SPOILT] = RESULT_NOT_GOOD,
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
static struct progress *become_idle(struct stepper *stepper)
{
    struct progress *progress = stepper->progress;
    stepper->progress = NULL;
    stepper->phase = IDLE;
    return progress;
}

static void destroy(struct stepper *stepper)
{
    free_progress(stepper->progress);
    free(stepper->state);
    free(stepper);
}

static void end(struct stepper *stepper, struct measurement measurement)
{
    struct progress *progress = become_idle(stepper);
    measurement.began = progress;
    stepper->owner.ended(stepper->owner.context, &measurement);
    free_progress(progress);
}

static void end_with_readings(struct stepper *stepper, enum step_outcome outcome)
{
    const struct progress *progress = stepper->progress;
    const struct step *step = &progress->step;
    end(stepper, (struct measurement){
                     .outcome = outcome,
                     .cause = step->cause,
                     .step = step,
                     .measured = progress->began[MIN(step->first_used, step->number - 1)],
                     .stamp = progress->stamp,
                 });
}

/* False, having ended the measurement, if its owner wants no more of it. */
static bool may_continue(struct stepper *stepper)
{
    if (stepper->owner.may_go_on(stepper->owner.context))
        return true;
    end(stepper, (struct measurement){.outcome = STEP_NOT_RUN, .cause = PAUSE_CAUSE});
    return false;
}

static void enqueue(struct stepper *stepper)
{
    stepper->phase = QUEUED;
    task_submit(stepper->services->relays, &stepper->task);
}

/* The outputs that a head holds may have been set since the last step. */
static void update_targets(const struct stepper *stepper, struct step *step)
{
    step->device = relays_target(stepper->services->relays, stepper->config->place);
    step->source = relays_target(stepper->services->relays, stepper->config->source);
}

static void run_step_function(struct progress *progress)
{
    progress->status = guard_run_step(&progress->guard, &progress->step);
}

static bool begin(struct stepper *stepper)
{
    const struct instrument_config *config = stepper->config;
    struct progress *progress = NEW(struct progress);
    struct step *step = &progress->step;
    *step = (struct step){.config = config, .settings = config->settings, .state = stepper->state};
    stepper->phase = IDLE;
    if (!stepper->owner.begin(stepper->owner.context, step)) {
        free(progress);
        return false;
    }
    stepper->progress = progress;
    progress->config = config_retain(stepper->services->config);
    step->block = config->fast_rate ? NEW(struct fast_block) : NULL;
    update_targets(stepper, step);
    run_step_function(progress);
    return true;
}

/* Starts the measurement again from step 0. */
static void rewind_measurement(struct stepper *stepper)
{
    struct step *step = &stepper->progress->step;
    jobs_free(&step->jobs);
    image_release(step->image);
    *step = (struct step){.config = step->config,
                          .settings = step->settings,
                          .state = step->state,
                          .requested = step->requested,
                          .now = step->now,
                          .block = step->block,
                          .fields = step->fields};
    update_targets(stepper, step);
    run_step_function(stepper->progress);
}

/* Jobs that were made before an operation set the head's outputs would set them back. */
static bool has_old_outputs(const struct stepper *stepper)
{
    struct held_outputs then = stepper->progress->step.device.held;
    struct held_outputs now = relays_target(stepper->services->relays, stepper->config->place).held;
    return then.logic != now.logic || memcmp(then.codes, now.codes, sizeof now.codes) != 0;
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct stepper *stepper = CONTAINER_OF(task, struct stepper, task);
    if (stepper->config->type->heavy &&
        !pool_admits(stepper->services->pool, &stepper->client, task->driver, task->urgent)) {
        stepper->phase = AWAITING_POOL;
        return false;
    }
    if (!stepper->progress && !begin(stepper))
        return false;
    if (has_old_outputs(stepper))
        rewind_measurement(stepper);
    struct step *step = &stepper->progress->step;
    stepper->phase = RUNNING;
    *jobs = step->jobs;
    step->jobs = (struct job_list){0};
    return true;
}

static void continue_or_end(struct stepper *stepper)
{
    struct progress *progress = stepper->progress;
    free(progress->bytes);
    progress->bytes = NULL;
    if (progress->status == STEP_SEND_JOBS && progress->step.number >= MAX_STEPS)
        progress->status =
            step_fail(&progress->step, QUALITY_NO_SIGNAL, "the measurement did not settle");
    if (progress->status == STEP_FINISHED)
        end_with_readings(stepper, STEP_RAN);
    else if (may_continue(stepper))
        enqueue(stepper);
}

static struct step_driver_info driver_info_of(const struct stepper *stepper,
                                              const struct step_result *result)
{
    struct driver_report driver = relays_status(stepper->services->relays, stepper->task.driver);
    return (struct step_driver_info){driver.relay_version, driver.hardware_id,
                                     driver.hardware_version, result->ended - result->stamp};
}

static void count_step(struct progress *progress, const struct step_result *result)
{
    progress->began[progress->step.number++] = result->began;
    progress->stamp = result->stamp;
}

static void take_bytes(struct stepper *stepper, struct step_result *result)
{
    struct progress *progress = stepper->progress;
    progress->step.bytes = progress->bytes = result->bytes;
    progress->step.length = result->length;
    count_step(progress, result);
    progress->step.driver = driver_info_of(stepper, result);
    result->bytes = NULL;
    update_targets(stepper, &progress->step);
    if (!stepper->config->type->heavy) {
        run_step_function(progress);
        continue_or_end(stepper);
    } else if (may_continue(stepper)) {
        stepper->phase = IN_ANALYSIS;
        pool_submit(&stepper->client);
    }
}

/* What the instrument remembers of its head may no longer be true. */
static void clear_state(struct stepper *stepper)
{
    memset(stepper->state, 0, stepper->config->type->state_size);
}

static void take_untrusted_step(struct stepper *stepper, const struct step_result *result)
{
    struct progress *progress = stepper->progress;
    struct step *step = &progress->step;
    if (step->fields)
        *step->fields = '\0';
    if (result->worth_a_retake && progress->restarts < MAX_RESTARTS) {
        progress->restarts++;
        rewind_measurement(stepper);
        continue_or_end(stepper);
        return;
    }
    clear_state(stepper);
    progress->began[step->number++] = result->began;
    step_fail(step, QUALITY_NO_DEVICE, result->cause);
    end_with_readings(stepper, STEP_SPOILT);
}

static void take_completed_step(struct stepper *stepper, struct step_result *result)
{
    struct progress *progress = stepper->progress;
    switch (guard_check(&progress->guard, &stepper->guard_memory, &progress->step, result->bytes,
                        &result->length)) {
    case GUARD_PASSED:
        take_bytes(stepper, result);
        break;
    case GUARD_REPEAT:
        stepper->services->counts->repeated_steps++;
        continue_or_end(stepper);
        break;
    case GUARD_FAILED:
        count_step(progress, result);
        end_with_readings(stepper, STEP_RAN);
        break;
    case GUARD_POWER_LOST:
        take_untrusted_step(
            stepper, &(struct step_result){.began = result->began, .cause = power_lost_cause});
        break;
    }
}

static void take_failed_step(struct stepper *stepper, const struct step_result *result)
{
    if (stepper->phase == RUNNING)
        clear_state(stepper);
    end(stepper, (struct measurement){.outcome = result->outcome, .cause = result->cause});
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct stepper *stepper = CONTAINER_OF(task, struct stepper, task);
    if (!stepper->owner.ended)
        destroy(stepper);
    else if (result->outcome == STEP_RAN)
        take_completed_step(stepper, result);
    else if (result->outcome == STEP_SPOILT)
        take_untrusted_step(stepper, result);
    else
        take_failed_step(stepper, result);
}

static void resume(struct pool_client *client)
{
    enqueue(CONTAINER_OF(client, struct stepper, client));
}

static void analyse(struct pool_client *client)
{
    run_step_function(CONTAINER_OF(client, struct stepper, client)->progress);
}

static void on_analysed(struct pool_client *client)
{
    struct stepper *stepper = CONTAINER_OF(client, struct stepper, client);
    if (stepper->owner.ended)
        continue_or_end(stepper);
    else
        destroy(stepper);
}

struct stepper *stepper_new(const struct services *services, const struct instrument_config *config,
                            struct stepper_owner owner)
{
    struct stepper *stepper = NEW(struct stepper);
    *stepper = (struct stepper){
        .services = services,
        .owner = owner,
        .state = xcalloc(1, config->type->state_size),
        .task = {.driver = config->place.driver,
                 .other_driver = config->source.driver,
                 .sealed = true,
                 .switching = may_have_outputs(config),
                 .plan = plan_step,
                 .finish = finish_step},
        .client = {.resume = resume, .analyse = analyse, .analysed = on_analysed},
    };
    stepper_reconfigure(stepper, config);
    return stepper;
}

void stepper_free(struct stepper *stepper)
{
    stepper->owner = (struct stepper_owner){0};
    if (stepper_withdraw(stepper))
        destroy(stepper);
}

void stepper_reconfigure(struct stepper *stepper, const struct instrument_config *config)
{
    stepper->config = config;
    stepper->task.expected = config->duration;
}

void stepper_queue(struct stepper *stepper, nanos due, bool urgent)
{
    stepper->task.due = due;
    stepper->task.urgent = urgent;
    enqueue(stepper);
}

bool stepper_is_queued(const struct stepper *stepper, bool urgent)
{
    return stepper->phase != IDLE && !stepper->progress && stepper->task.urgent == urgent;
}

bool stepper_has_begun(const struct stepper *stepper)
{
    return stepper->progress;
}

bool stepper_withdraw(struct stepper *stepper)
{
    const struct services *services = stepper->services;
    if (stepper->phase == RUNNING ||
        (stepper->phase == IN_ANALYSIS && !pool_withdraw(&stepper->client)))
        return false;
    if (stepper->phase == QUEUED)
        task_withdraw(services->relays, &stepper->task);
    else if (stepper->phase == AWAITING_POOL)
        pool_leave(&stepper->client);
    free_progress(become_idle(stepper));
    return true;
}
