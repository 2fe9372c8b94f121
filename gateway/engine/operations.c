/* The eight operations: one table gives each its access, its checks, and what it does. */
#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/engine/private.h"
#include "proto/bytes.h"
#include "proto/heads.h"

enum {
    KNOWN_FLAGS = OPERATION_KEEP | OPERATION_CLAMP_OFF | OPERATION_LOAD_ONLY,
    COUNTER_MAX = 0xffffff
};

struct operation_type {
    enum access access;
    enum { ON_GATEWAY, ON_INSTRUMENT, ON_DRIVER } target;
    bool raw, may_keep;
    /* What is wrong with the request, or NULL. */
    const char *(*check)(const struct engine *engine, const struct operation *operation);
    /* Either this, for an operation that is no step of its own... */
    void (*start)(struct caller *caller);
    /* ...or its jobs, and what follows once they have run. Without that it is done. */
    void (*plan)(struct caller *caller, struct job_list *jobs);
    void (*after)(struct caller *caller);
};

static const struct operation_type *type_of(const struct operation *operation);

static struct place place_of(const struct engine *engine, const struct operation *operation)
{
    if (type_of(operation)->target == ON_INSTRUMENT)
        return engine->config->instruments[operation->target]->place;
    return (struct place){operation->target, (uint8_t)operation->device};
}

static const char *check_on_off(const struct engine *engine, const struct operation *operation)
{
    bool known = operation->value == OPERATION_ON || operation->value == OPERATION_OFF;
    return known ? NULL : "the value is neither 1 (on) nor 2 (off)";
}

static void start_acquire(struct caller *caller)
{
    instrument_request(&caller->engine->instruments[caller->operation.target], caller);
}

static struct job_setup setup_of(const struct operation *operation, uint8_t firmware)
{
    return (struct job_setup){(uint8_t)operation->job, operation->type, firmware,
                              !(operation->flags & OPERATION_CLAMP_OFF), operation->delay};
}

static uint32_t runs_of(const struct operation *operation)
{
    return MAX(operation->count, 1);
}

static nanos job_duration(const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    return job_time_ns(&setup) * runs_of(operation) + operation->settle_ms * MILLISECOND;
}

static const char *check_job(const struct engine *engine, const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    unsigned socket = operation->device >> 4;
    if (socket > SOCKET_COUNT || (operation->device & 15) == 0)
        return "the device is not a socket up to 8 with a branch from 1 to 15";
    if (operation->job >= JOB_COUNT || operation->job == JOB_COUNTER_TIMER ||
        operation->type >= TYPE_COUNT)
        return "there is no such job or device type";
    if (operation->delay > COUNTER_MAX || operation->count > COUNTER_MAX ||
        job_duration(operation) > engine->config->drivers[operation->target]->max_job)
        return "the job would take longer than the driver's max_job, or than its counters hold";
    if ((uint64_t)job_stored_bytes(&setup) * runs_of(operation) > OPERATION_MAX_RESULT)
        return "the result would be larger than 1 MiB";
    return NULL;
}

static void plan_job(struct caller *caller, struct job_list *jobs)
{
    const struct operation *operation = &caller->operation;
    struct target target =
        relays_target(caller->engine->relays, place_of(caller->engine, operation));
    struct job_setup setup = setup_of(operation, target.firmware);
    uint32_t stored = job_stored_bytes(&setup) * runs_of(operation);
    bool load_only = operation->job == JOB_COMMAND || (operation->flags & OPERATION_LOAD_ONLY);
    nanos settling = operation->settle_ms * MILLISECOND;

    jobs_select(jobs, target, operation->type);
    jobs_element(jobs, operation->element);
    if (load_only) {
        jobs_write(jobs, REG_COMMAND, 2, operation->value | target.held);
    } else if (operation->value) {
        jobs_command(jobs, operation->value);
    } else if (operation->job == JOB_LOOP) {
        jobs_wake(jobs);
        settling = MAX(settling, SETTLING_TIME);
    }
    jobs_timed(jobs, JOB_DELAY, settling);
    jobs_clamp(jobs, setup.clamp);
    if (stored)
        jobs_seek(jobs, 0);
    if (operation->job != JOB_NULL)
        jobs_repeat(jobs, operation->job, operation->delay, runs_of(operation));
    if (operation->job == JOB_LOOP)
        jobs_read(jobs, REG_LOOP_TIMER);
    if (!caller->task.keep)
        jobs_finish(jobs);
    if (stored)
        jobs_fetch(jobs, 0, stored);
}

static const char *check_read(const struct engine *engine, const struct operation *operation)
{
    return operation->job >= REG_COUNT ? "registers go from 0 to 63" : NULL;
}

static const char *check_write(const struct engine *engine, const struct operation *operation)
{
    return operation->value > UINT8_MAX ? "the value is more than a byte"
                                        : check_read(engine, operation);
}

static void plan_read(struct caller *caller, struct job_list *jobs)
{
    jobs_read(jobs, (uint8_t)caller->operation.job);
}

static void plan_write(struct caller *caller, struct job_list *jobs)
{
    jobs_write(jobs, (uint8_t)caller->operation.job, 1, caller->operation.value);
}

static const char *check_ram(const struct engine *engine, const struct operation *operation)
{
    if (operation->count == 0 || operation->count > OPERATION_MAX_RESULT)
        return "the count is not from 1 byte to 1 MiB";
    return operation->delay > RAM_BYTES - operation->count ? "that is beyond the RAM of any driver"
                                                           : NULL;
}

static void plan_ram(struct caller *caller, struct job_list *jobs)
{
    jobs_fetch(jobs, caller->operation.delay, caller->operation.count);
}

static const char *check_power(const struct engine *engine, const struct operation *operation)
{
    unsigned socket = operation->device >> 4;
    if (socket > SOCKET_COUNT || (socket == 0 && operation->device))
        return "the device is neither 0 nor on a socket from 1 to 8";
    return check_on_off(engine, operation);
}

/* The switch is set as the step goes out, so no measurement can follow it onto dead devices. */
static void plan_power(struct caller *caller, struct job_list *jobs)
{
    struct engine *engine = caller->engine;
    const struct operation *operation = &caller->operation;
    struct driver_switches *switches = &engine->switches.drivers[operation->target];
    unsigned socket = operation->device >> 4;
    bool on = operation->value == OPERATION_ON;
    if (socket) {
        jobs_write(jobs, REG_DEVICE_ADDRESS, 1, socket * 16 + on);
        switches->sockets_off =
            (uint16_t)((switches->sockets_off & ~(1u << socket)) | (unsigned)!on << socket);
    } else {
        jobs_write(jobs, REG_DEVICE_POWER, 1, on);
        switches->power_off = !on;
    }
    if (on) {
        jobs_timed(jobs, JOB_DELAY, POWER_UP_TIME);
        engine_settle_devices(engine, operation->target);
    }
    engine_review_driver(engine, operation->target);
}

static void save_switches(struct caller *caller)
{
    switches_save(caller->engine, caller);
}

static void start_run(struct caller *caller)
{
    struct engine *engine = caller->engine;
    bool stop = caller->operation.value == OPERATION_OFF;
    if (stop != engine->switches.stopped) {
        engine->switches.stopped = stop;
        FOR_INSTRUMENTS (instrument, engine) {
            if (stop && instrument->config->period != NEVER)
                publish_quality(instrument, QUALITY_STOPPED);
            else if (!stop)
                instrument->due = MIN(instrument->due, clock_now());
            instrument_review(instrument);
        }
        NOTIFY(engine, running_changed);
    }
    save_switches(caller);
}

static const char *check_outputs(const struct engine *engine, const struct operation *operation)
{
    if (!engine->config->instruments[operation->target]->has_outputs)
        return "that instrument is not a voltmeter";
    return operation->value > A2057_OUTPUTS ? "the value is more than four bits" : NULL;
}

static void plan_outputs(struct caller *caller, struct job_list *jobs)
{
    struct engine *engine = caller->engine;
    struct place place = place_of(engine, &caller->operation);
    engine->switches.drivers[place.driver].held[place.device] = (uint8_t)caller->operation.value;
    jobs_select(jobs, relays_target(engine->relays, place), TYPE_NULL);
    jobs_sleep(jobs);
}

static void after_outputs(struct caller *caller)
{
    publish_outputs(caller->engine, place_of(caller->engine, &caller->operation));
    save_switches(caller);
}

static const struct operation_type types[OPERATION_LAST + 1] = {
    [OPERATION_ACQUIRE] = {ACCESS_MEASURE, ON_INSTRUMENT, .start = start_acquire},
    [OPERATION_JOB] = {ACCESS_CONTROL, ON_DRIVER, .may_keep = true, .check = check_job,
                       .plan = plan_job},
    [OPERATION_READ_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, .raw = true, .may_keep = true,
                                 .check = check_read, .plan = plan_read},
    [OPERATION_WRITE_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, .raw = true, .may_keep = true,
                                  .check = check_write, .plan = plan_write},
    [OPERATION_READ_RAM] = {ACCESS_CONTROL, ON_DRIVER, .raw = true, .may_keep = true,
                            .check = check_ram, .plan = plan_ram},
    [OPERATION_POWER] = {ACCESS_CONTROL, ON_DRIVER, .check = check_power, .plan = plan_power,
                         .after = save_switches},
    [OPERATION_RUN] = {ACCESS_CONTROL, ON_GATEWAY, .check = check_on_off, .start = start_run},
    [OPERATION_OUTPUTS] = {ACCESS_CONTROL, ON_INSTRUMENT, .check = check_outputs,
                           .plan = plan_outputs, .after = after_outputs},
};

static const struct operation_type *type_of(const struct operation *operation)
{
    return operation->kind >= 1 && operation->kind <= OPERATION_LAST ? &types[operation->kind]
                                                                     : NULL;
}

static const char *target_name(const struct config *config, const struct operation *operation)
{
    const struct instrument_config *instrument = config_instrument(config, operation->target);
    const struct driver_config *driver = config_driver(config, operation->target);
    if (type_of(operation)->target == ON_INSTRUMENT)
        return instrument ? instrument->name : NULL;
    if (type_of(operation)->target == ON_DRIVER)
        return driver ? driver->name : NULL;
    return "the gateway";
}

enum result_code operation_refusal(const struct engine *engine, enum access access,
                                   const struct operation *operation, const char **cause)
{
    const struct operation_type *type = type_of(operation);
    if (type && access < type->access) {
        *cause = type->access == ACCESS_MEASURE ? "this needs access = measure"
                                                : "this needs access = control";
        return RESULT_NOT_ALLOWED;
    }
    const char *fault = NULL;
    if (!type)
        fault = "operations go from 1 to 8";
    else if (!target_name(engine->config, operation))
        fault = type->target == ON_DRIVER ? "no driver has that number"
                                          : "no instrument has that number";
    else if (operation->flags & ~KNOWN_FLAGS)
        fault = "a flag is not known";
    else if (type->check)
        fault = type->check(engine, operation);
    *cause = fault ? fault : "";
    return fault ? RESULT_BAD_REQUEST : RESULT_DONE;
}

void operation_describe(const struct config *config, const struct operation *operation, char *text,
                        size_t size)
{
    const char *target = type_of(operation) ? target_name(config, operation) : NULL;
    text_format(text, size, "operation %u (%s) on %s", operation->kind,
                operation_name(operation->kind), target ? target : "an unknown target");
    if (operation->device)
        text_append(text, size, ", socket %u branch %u", operation->device >> 4,
                    operation->device & 15);
    if (operation->kind >= OPERATION_JOB && operation->kind <= OPERATION_WRITE_REGISTER)
        text_append(text, size, ", %s %u", operation->kind == OPERATION_JOB ? "job" : "register",
                    operation->job);
    if (operation->kind == OPERATION_POWER || operation->kind == OPERATION_RUN)
        text_append(text, size, ", %s",
                    operation->value == OPERATION_ON    ? "on"
                    : operation->value == OPERATION_OFF ? "off"
                                                        : "neither on nor off");
    else if (operation->value || operation->kind == OPERATION_OUTPUTS ||
             operation->kind == OPERATION_WRITE_REGISTER)
        text_append(text, size, ", value 0x%02X", operation->value);
}

enum result_code result_of_step(enum step_outcome outcome)
{
    static const enum result_code codes[] = {[STEP_RAN] = RESULT_DONE,
                                             [STEP_LINK_DOWN] = RESULT_LINK_DOWN,
                                             [STEP_TIMED_OUT] = RESULT_TIMED_OUT,
                                             [STEP_NOT_RUN] = RESULT_BUSY};
    return codes[outcome];
}

static bool reads_what_was_left(const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    if (operation->kind == OPERATION_JOB)
        return !operation->value && job_stored_bytes(&setup);
    return operation->kind == OPERATION_READ_RAM ||
           (operation->kind == OPERATION_READ_REGISTER && operation->job == REG_RAM_PORTAL);
}

/* False if the operation would go on with a lost sequence. After the promised time, one that needs
 * nothing from before may be the start of something new. */
static bool follow_sequence(struct caller *caller)
{
    uint8_t *sequence = &caller->sequences[caller->task.driver];
    bool broken = *sequence == SEQUENCE_KEPT && !caller->task.resumes;
    bool lost = broken || *sequence == SEQUENCE_LOST;
    if ((broken && clock_now() < caller->kept_until) ||
        (lost && reads_what_was_left(&caller->operation)))
        return false;
    *sequence =
        lost && caller->operation.kind == OPERATION_READ_REGISTER ? SEQUENCE_LOST : SEQUENCE_NONE;
    return true;
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct caller *caller = CONTAINER_OF(task, struct caller, task);
    const struct operation *operation = &caller->operation;
    struct place place = place_of(caller->engine, operation);
    bool selects = operation->kind == OPERATION_JOB || operation->kind == OPERATION_OUTPUTS;
    if (!follow_sequence(caller)) {
        caller_release(caller, NO_DRIVER);
        caller_end(caller, RESULT_TIMED_OUT, "the driver was not kept; begin the sequence again");
        return false;
    }
    if (selects &&
        (caller->engine->switches.drivers[place.driver].sockets_off & 1u << (place.device >> 4))) {
        caller_end(caller, RESULT_NOT_ALLOWED,
                   "selecting the device would switch its repeater back on");
        return false;
    }
    jobs_address(jobs, place.driver);
    type_of(operation)->plan(caller, jobs);
    return true;
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct caller *caller = CONTAINER_OF(task, struct caller, task);
    const struct operation_type *type = type_of(&caller->operation);
    if (result->outcome != STEP_RAN) {
        if (type->after)
            switches_save(caller->engine, NULL);
        caller_end(caller, result_of_step(result->outcome), result->cause);
        return;
    }
    if (task->keep && caller->sequences[task->driver] != SEQUENCE_LOST) {
        caller->sequences[task->driver] = SEQUENCE_KEPT;
        caller->kept_until = clock_now() + KEEP_TIME;
    }
    caller->bytes = result->bytes;
    caller->length = result->length;
    result->bytes = NULL;
    if (type->after)
        type->after(caller);
    else
        caller_end(caller, RESULT_DONE, "");
}

enum result_code operation_run(struct caller *caller, const char **cause)
{
    struct engine *engine = caller->engine;
    const struct operation *operation = &caller->operation;
    const struct operation_type *type = type_of(operation);
    if (engine->paused) {
        *cause = PAUSE_CAUSE;
        return RESULT_BUSY;
    }
    if (type->start) {
        caller_release(caller, NO_DRIVER);
        type->start(caller);
        return RESULT_PENDING;
    }
    uint16_t driver = place_of(engine, operation).driver;
    struct card_status card = relays_status(engine->relays, driver);
    bool keep = type->may_keep && (operation->flags & OPERATION_KEEP);
    if (card.failed) {
        *cause = card.cause;
        return RESULT_LINK_DOWN;
    }
    if (keep && relays_kept_too_long(engine->relays, driver, caller)) {
        *cause = "the driver has been kept for too long, and other work waits";
        return RESULT_BUSY;
    }
    /* A sequence may keep several drivers, as for a camera and a source on another. */
    if (!keep)
        caller_release(caller, driver);
    caller->task =
        (struct task){.driver = driver,
                      .other_driver = driver,
                      .expected = operation->kind == OPERATION_JOB ? job_duration(operation) : 0,
                      .urgent = true,
                      .raw = type->raw,
                      .keep = keep,
                      .caller = caller,
                      .plan = plan_step,
                      .finish = finish_step};
    task_submit(engine->relays, &caller->task);
    return RESULT_PENDING;
}
