/* When each instrument measures, and the passing of jobs and bytes between it and the queue. */
#include <stdlib.h>

#include "gateway/engine/private.h"
#include "proto/bytes.h"

/* A burst's requests go out this early, and it may start this late. */
#define BURST_LEAD SETTLING_TIME
#define BURST_TOLERANCE (BLOCK_TIME / 4)
/* An instrument that breaks the link every time must leave the others room. */
#define REST (1500 * MILLISECOND)
enum { BREAKS_BEFORE_REST = 3 };

struct measurement {
    struct step step;
    enum step_verdict verdict;
    uint8_t *bytes;
    nanos began, stamp;
};

static void schedule(struct instrument *instrument);

static bool is_periodic(const struct instrument *instrument)
{
    const struct engine *engine = instrument->engine;
    return instrument->config->period != NEVER && engine->options.serve &&
           !engine->switches.stopped;
}

static enum quality obstacle_at(const struct engine *engine, struct place place, const char **cause)
{
    const struct driver_switches *switches = &engine->switches.drivers[place.driver];
    struct card_status card = relays_status(engine->relays, place.driver);
    if (switches->power_off || (switches->sockets_off & 1u << (place.device >> 4))) {
        *cause = switches->power_off ? "device power was switched off"
                                     : "the socket's repeater was switched off";
        return QUALITY_STOPPED;
    }
    if (card.failed)
        *cause = card.cause;
    return card.failed ? QUALITY_LINK_DOWN : QUALITY_GOOD;
}

enum quality instrument_obstacle(const struct instrument *instrument, const char **cause)
{
    enum quality quality = obstacle_at(instrument->engine, instrument->config->place, cause);
    return quality != QUALITY_GOOD
               ? quality
               : obstacle_at(instrument->engine, instrument->config->source, cause);
}

static void dismiss(struct audience *audience, enum result_code code, const char *cause,
                    struct image *image)
{
    audience->anyone = audience->triggered = false;
    for (struct caller *caller; (caller = TAILQ_FIRST(&audience->callers));) {
        caller->image = image_retain(image);
        caller_end(caller, code, cause);
    }
}

/* When no reading comes. A trigger outlives a pause; otherwise the old reading must not pass for
 * the one that it asked for. */
static void disappoint(struct instrument *instrument, struct audience *audience,
                       enum result_code code, const char *cause)
{
    bool triggered = audience->triggered;
    dismiss(audience, code, cause, NULL);
    if (triggered && instrument->engine->paused)
        instrument->waiting.anyone = instrument->waiting.triggered = true;
    else if (triggered)
        publish_missed(instrument);
}

static enum result_code result_of_obstacle(enum quality obstacle)
{
    return obstacle == QUALITY_LINK_DOWN ? RESULT_LINK_DOWN : RESULT_NOT_GOOD;
}

static void end_measurement(struct instrument *instrument)
{
    struct measurement *measurement = instrument->measurement;
    if (!measurement)
        return;
    jobs_free(&measurement->step.jobs);
    image_release(measurement->step.image);
    free(measurement->step.block);
    free(measurement->bytes);
    free(measurement);
    instrument->measurement = NULL;
    instrument->engine->measurements--;
}

static void publish_block(struct instrument *instrument)
{
    const struct measurement *measurement = instrument->measurement;
    struct fast_block *block = measurement->step.block;
    if (!block || !block->count)
        return;
    block->slot = instrument->slot;
    /* A busy loop notes the stamp late, but the burst cannot have begun later than this. */
    nanos now = clock_now(),
          latest = MAX(now - block->period * (block->count - 1), measurement->began);
    block->unix_start = clock_unix() - (now - MIN(measurement->stamp, latest));
    /* A relay that held it up has measured some other block's time. */
    if (llabs(block->unix_start - block->slot * BLOCK_TIME - instrument->config->fast_offset) <
        BLOCK_TIME / 2)
        NOTIFY(instrument->engine, block_measured, instrument->config, block);
    else
        instrument->engine->counts.missed_blocks++;
}

static void complete(struct instrument *instrument)
{
    struct engine *engine = instrument->engine;
    struct step *step = &instrument->measurement->step;
    const char *cause = "";
    enum quality obstacle = instrument_obstacle(instrument, &cause);
    /* A stop or a loss of the link since the bytes came is the newer fact. */
    if (obstacle == QUALITY_GOOD && (instrument->served.anyone || !engine->switches.stopped)) {
        engine->counts.acquisitions++;
        if (step->image) {
            step->image->unix_time = clock_unix();
            image_release(instrument->image);
            instrument->image = image_retain(step->image);
        }
        publish_block(instrument);
        bool good = publish_readings(instrument, step, clock_now());
        dismiss(&instrument->served, good ? RESULT_DONE : RESULT_NOT_GOOD,
                good ? "" : engine_instrument(engine, instrument->config->number).cause,
                step->image);
    }
    dismiss(&instrument->served, result_of_obstacle(obstacle), cause, NULL);
    end_measurement(instrument);
    instrument->breaks = 0;
    instrument_review(instrument);
}

static void give_up(struct instrument *instrument, enum result_code code, const char *cause)
{
    nanos now = clock_now();
    if (instrument->measurement) {
        instrument->engine->counts.failed_acquisitions++;
        instrument->due = MIN(instrument->due, now);
        instrument->rest_until = ++instrument->breaks >= BREAKS_BEFORE_REST ? now + REST : 0;
    }
    disappoint(instrument, instrument->measurement ? &instrument->served : &instrument->waiting,
               code, cause);
    end_measurement(instrument);
    instrument_review(instrument);
}

static void run_step(void *context)
{
    struct instrument *instrument = context;
    instrument->measurement->verdict =
        instrument->config->type->step(&instrument->measurement->step);
}

static void after_step(void *context)
{
    struct instrument *instrument = context;
    struct engine *engine = instrument->engine;
    struct measurement *measurement = instrument->measurement;
    const char *cause;
    free(measurement->bytes);
    measurement->bytes = NULL;
    if (measurement->verdict == STEP_SEND_JOBS && measurement->step.number >= MAX_STEPS)
        measurement->verdict =
            step_fail(&measurement->step, QUALITY_NO_SIGNAL, "the measurement did not settle");

    if (measurement->verdict == STEP_FINISHED ||
        instrument_obstacle(instrument, &cause) != QUALITY_GOOD)
        complete(instrument);
    else if (engine->paused)
        give_up(instrument, RESULT_BUSY, PAUSE_CAUSE);
    else
        task_submit(engine->relays, &instrument->task);
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct instrument *instrument = CONTAINER_OF(task, struct instrument, task);
    struct measurement *measurement = instrument->measurement;
    if (result->outcome != STEP_RAN) {
        give_up(instrument, result_of_step(result->outcome), result->cause);
        return;
    }
    measurement->step.bytes = measurement->bytes = result->bytes;
    measurement->step.length = result->length;
    measurement->step.number++;
    measurement->stamp = result->stamp;
    result->bytes = NULL;
    if (instrument->config->type->heavy) {
        loop_offload(instrument->engine->loop, WORK_ANALYSIS, run_step, after_step, instrument);
    } else {
        run_step(instrument);
        after_step(instrument);
    }
}

static void begin_measurement(struct instrument *instrument)
{
    struct engine *engine = instrument->engine;
    const struct instrument_config *config = instrument->config;
    nanos now = clock_now();
    struct measurement *measurement = instrument->measurement = NEW(struct measurement);
    measurement->began = now;
    engine->measurements++;
    for (struct caller *caller; (caller = TAILQ_FIRST(&instrument->waiting.callers));)
        caller_wait_in(caller, &instrument->served.callers);
    instrument->served.anyone = instrument->waiting.anyone;
    instrument->served.triggered = instrument->waiting.triggered;
    instrument->waiting.anyone = instrument->waiting.triggered = false;
    /* The period keeps its phase, unless a whole one was missed. A request does not move it. */
    if (config->period != NEVER && instrument->due <= now)
        instrument->due = instrument->due + config->period > now ? instrument->due + config->period
                                                                 : now + config->period;

    measurement->step = (struct step){.config = config,
                                      .settings = config->settings,
                                      .state = instrument->state,
                                      .device = relays_target(engine->relays, config->place),
                                      .source = relays_target(engine->relays, config->source),
                                      .requested = !TAILQ_EMPTY(&instrument->served.callers),
                                      .block = config->fast_rate ? NEW(struct fast_block) : NULL};
    run_step(instrument);
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct instrument *instrument = CONTAINER_OF(task, struct instrument, task);
    const char *cause;
    if (instrument->measurement && instrument_obstacle(instrument, &cause) != QUALITY_GOOD) {
        complete(instrument);
        return false;
    }
    if (!instrument->measurement) {
        /* Too late for its block; but a request still gets its readings. */
        if (instrument->config->fast_rate && !instrument->waiting.anyone &&
            clock_now() > task->due + BURST_LEAD + BURST_TOLERANCE) {
            schedule(instrument);
            return false;
        }
        begin_measurement(instrument);
    }
    *jobs = instrument->measurement->step.jobs;
    instrument->measurement->step.jobs = (struct job_list){0};
    return true;
}

/* Blocks follow the wall clock. A step of that clock costs one block, since each is placed anew. */
static nanos next_burst(struct instrument *instrument)
{
    nanos offset = instrument->config->fast_offset, unix_now = clock_unix();
    int64_t slot = (unix_now - offset - BURST_TOLERANCE / 2) / BLOCK_TIME + 1;
    int64_t skipped = slot - instrument->slot - 1;
    if (skipped == -1)
        slot++;
    else if (skipped > 0 && skipped < 60 * BLOCKS_PER_SECOND)
        instrument->engine->counts.missed_blocks += (uint64_t)skipped;
    instrument->slot = slot;
    return clock_now() + (slot * BLOCK_TIME + offset - unix_now) - BURST_LEAD;
}

static void schedule(struct instrument *instrument)
{
    struct engine *engine = instrument->engine;
    struct task *task = &instrument->task;
    const struct instrument_config *config = instrument->config;
    const char *cause;
    bool wanted = (instrument->waiting.anyone || is_periodic(instrument)) && !engine->paused &&
                  instrument_obstacle(instrument, &cause) == QUALITY_GOOD;
    bool urgent = instrument->waiting.anyone && !config->fast_rate;
    if (instrument->measurement || (wanted && task->state == TASK_QUEUED && task->urgent == urgent))
        return;
    task_withdraw(engine->relays, task);
    if (!wanted)
        return;
    task->urgent = urgent;
    task->due = config->fast_rate
                    ? next_burst(instrument)
                    : MAX(config->period ? instrument->due : clock_now(), instrument->rest_until);
    task_submit(engine->relays, task);
}

void instrument_settle(struct instrument *instrument)
{
    if (instrument->settled)
        return;
    instrument->settled = true;
    relays_settle(instrument->engine->relays, instrument->config->place);
    relays_settle(instrument->engine->relays, instrument->config->source);
}

void instrument_request(struct instrument *instrument, struct caller *caller)
{
    instrument_settle(instrument);
    instrument->waiting.anyone = true;
    instrument->waiting.triggered |= !caller;
    if (caller)
        caller_wait_in(caller, &instrument->waiting.callers);
    instrument_review(instrument);
}

void instrument_review(struct instrument *instrument)
{
    struct engine *engine = instrument->engine;
    const struct instrument_config *config = instrument->config;
    const char *cause = "";
    enum quality obstacle = instrument_obstacle(instrument, &cause);
    enum quality shown = status_quality(engine_channel(engine, config->channels[0].number)->status);
    bool stopped = engine->switches.stopped && config->period != NEVER;

    if (obstacle != QUALITY_GOOD) {
        publish_quality(instrument, stopped ? QUALITY_STOPPED : obstacle);
        dismiss(&instrument->waiting, result_of_obstacle(obstacle), cause, NULL);
        if (instrument->measurement && instrument->task.state == TASK_QUEUED) {
            task_withdraw(engine->relays, &instrument->task);
            dismiss(&instrument->served, result_of_obstacle(obstacle), cause, NULL);
            end_measurement(instrument);
        }
    } else if (engine->paused) {
        disappoint(instrument, &instrument->waiting, RESULT_BUSY, PAUSE_CAUSE);
    } else if (!stopped && (shown == QUALITY_STOPPED || shown == QUALITY_LINK_DOWN)) {
        /* A periodic one says link-down until it has really measured again. */
        if (shown == QUALITY_STOPPED || config->period == NEVER)
            publish_quality(instrument, QUALITY_WAITING);
        instrument->due = MIN(instrument->due, clock_now());
    }
    schedule(instrument);
}

void instrument_init(struct instrument *instrument, struct engine *engine,
                     const struct instrument_config *config)
{
    *instrument = (struct instrument){
        .engine = engine,
        .config = config,
        .state = config->type->state_size ? xcalloc(1, config->type->state_size) : NULL,
        /* In the order of their numbers. */
        .due = clock_now() - MAX_INSTRUMENTS + config->number,
        .task = {.driver = config->place.driver,
                 .other_driver = config->source.driver,
                 .expected = config->duration,
                 .plan = plan_step,
                 .finish = finish_step},
    };
    TAILQ_INIT(&instrument->waiting.callers);
    TAILQ_INIT(&instrument->served.callers);
}

void instrument_free(struct instrument *instrument)
{
    image_release(instrument->image);
    free(instrument->state);
}
