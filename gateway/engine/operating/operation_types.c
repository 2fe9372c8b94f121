#include "gateway/engine/operating/operation_types.h"

#include "gateway/base/text.h"
#include "gateway/engine/operating/raw_jobs.h"
#include "proto/heads.h"

enum { KNOWN_FLAGS = OPERATION_KEEP | OPERATION_CLAMP_OFF | OPERATION_LOAD_ONLY };

static void start_acquire(const struct order *order)
{
    lineup_request(order->on->lineup, order->operation.target, ASKED_URGENTLY | ASKED_BY_OPERATION,
                   order->waiter);
}

static void plan_job(const struct order *order, struct job_list *jobs)
{
    raw_job_plan(&order->operation, relays_target(order->on->services->relays, order->place), jobs);
}

static void plan_read(const struct order *order, struct job_list *jobs)
{
    jobs_read(jobs, (uint8_t)order->operation.job);
}

static void plan_write(const struct order *order, struct job_list *jobs)
{
    jobs_write(jobs, (uint8_t)order->operation.job, 1, order->operation.value);
}

static void plan_ram(const struct order *order, struct job_list *jobs)
{
    jobs_fetch(jobs, order->operation.delay, order->operation.count);
}

static const char *check_on_off(const struct config *config, const struct operation *operation)
{
    bool known = operation->value == OPERATION_ON || operation->value == OPERATION_OFF;
    return known ? NULL : "the value is neither 1 (on) nor 2 (off)";
}

static const char *check_power(const struct config *config, const struct operation *operation)
{
    unsigned socket = operation->device >> 4;
    if (socket > SOCKET_COUNT || (socket == 0 && operation->device))
        return "the device is neither 0 nor on a socket from 1 to 8";
    return check_on_off(config, operation);
}

/* The switch is set as the step goes out, so no measurement can follow it onto dead devices. */
static void plan_power(const struct order *order, struct job_list *jobs)
{
    uint16_t driver = order->place.driver;
    struct driver_switches *switches = &order->on->services->switches->drivers[driver];
    unsigned socket = order->place.device >> 4;
    bool on = order->operation.value == OPERATION_ON;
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
        lineup_settle_driver(order->on->lineup, driver);
    }
    lineup_review_driver(order->on->lineup, driver);
}

static void start_run(const struct order *order)
{
    const struct services *services = order->on->services;
    bool stop = order->operation.value == OPERATION_OFF;
    if (stop != services->switches->stopped) {
        services->switches->stopped = stop;
        lineup_follow_run(order->on->lineup);
        notify_running_changed(services->observers);
    }
    switch_file_save(order->on->switch_file, services->config, order->waiter);
}

static const char *check_outputs(const struct config *config, const struct operation *operation)
{
    const struct instrument_config *instrument = config->instruments[operation->target];
    if (!instrument->has_outputs)
        return "that instrument is not a voltmeter";
    return operation->value > io_heads[instrument->outputs.head].most_outputs
               ? "the value has more bits than the head has outputs"
               : NULL;
}

static const char *check_analog(const struct config *config, const struct operation *operation)
{
    if (!config->instruments[operation->target]->outputs.sends_codes)
        return "that instrument is not a voltmeter with analog_outputs";
    if (operation->type || operation->element < 1 || operation->element > DAC_COUNT)
        return "the element is neither 1 nor 2";
    return operation->value > DAC_MAX_CODE ? "the code is not from 0 to 255" : NULL;
}

static void plan_outputs(const struct order *order, struct job_list *jobs)
{
    const struct services *services = order->on->services;
    const struct operation *operation = &order->operation;
    struct held_outputs *held =
        &services->switches->drivers[order->place.driver].held[order->place.device];
    *(operation->kind == OPERATION_ANALOG ? &held->codes[operation->element - 1] : &held->logic) =
        (uint8_t)operation->value;
    jobs_settle(jobs, relays_target(services->relays, order->place));
}

static void show_outputs(const struct order *order)
{
    lineup_show_outputs(order->on->lineup, order->place);
}

static const struct operation_type types[OPERATION_LAST + 1] = {
    [OPERATION_ACQUIRE] = {ACCESS_MEASURE, ON_INSTRUMENT, .start = start_acquire},
    [OPERATION_JOB] = {ACCESS_CONTROL, ON_DRIVER, raw_job_check, .plan = plan_job, .may_keep = true,
                       .selects = true},
    [OPERATION_READ_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, raw_read_check, .plan = plan_read,
                                 .only_reads = true, .raw = true, .may_keep = true},
    [OPERATION_WRITE_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, raw_write_check, .plan = plan_write,
                                  .raw = true, .may_keep = true},
    [OPERATION_READ_RAM] = {ACCESS_CONTROL, ON_DRIVER, raw_ram_check, .plan = plan_ram,
                            .only_reads = true, .raw = true, .may_keep = true},
    [OPERATION_POWER] = {ACCESS_CONTROL, ON_DRIVER, check_power, .plan = plan_power,
                         .switches = true},
    [OPERATION_RUN] = {ACCESS_CONTROL, ON_GATEWAY, check_on_off, .start = start_run},
    [OPERATION_OUTPUTS] = {ACCESS_CONTROL, ON_INSTRUMENT, check_outputs, .plan = plan_outputs,
                           .after = show_outputs, .selects = true, .switches = true},
    [OPERATION_ANALOG] = {ACCESS_CONTROL, ON_INSTRUMENT, check_analog, .plan = plan_outputs,
                          .after = show_outputs, .selects = true, .switches = true},
};

const struct operation_type *operation_type(const struct operation *operation)
{
    return operation->kind >= 1 && operation->kind <= OPERATION_LAST ? &types[operation->kind]
                                                                     : NULL;
}

struct place operation_place(const struct config *config, const struct operation *operation)
{
    if (operation_type(operation)->target == ON_INSTRUMENT)
        return config->instruments[operation->target]->place;
    return (struct place){operation->target, (uint8_t)operation->device};
}

static const char *target_name(const struct config *config, const struct operation *operation)
{
    const struct instrument_config *instrument = config_instrument(config, operation->target);
    const struct driver_config *driver = config_driver(config, operation->target);
    if (operation_type(operation)->target == ON_INSTRUMENT)
        return instrument ? instrument->name : NULL;
    if (operation_type(operation)->target == ON_DRIVER)
        return driver ? driver->name : NULL;
    return "the gateway";
}

static const char *fault_of(const struct config *config, const struct operation *operation)
{
    const struct operation_type *type = operation_type(operation);
    if (!type)
        return "operations go from 1 to 9";
    if (!target_name(config, operation))
        return type->target == ON_DRIVER ? "no driver has that number"
                                         : "no instrument has that number";
    if (operation->flags & ~KNOWN_FLAGS)
        return "a flag is not known";
    return type->check ? type->check(config, operation) : NULL;
}

struct outcome operation_refusal(const struct config *config, enum access access,
                                 const struct operation *operation)
{
    const struct operation_type *type = operation_type(operation);
    if (type && access < type->access)
        return (struct outcome){.code = RESULT_NOT_ALLOWED,
                                .cause = type->access == ACCESS_MEASURE
                                             ? "this needs access = measure"
                                             : "this needs access = control"};
    const char *fault = fault_of(config, operation);
    return (struct outcome){.code = fault ? RESULT_BAD_REQUEST : RESULT_DONE,
                            .cause = fault ? fault : ""};
}

void operation_describe(const struct config *config, const struct operation *operation, char *text,
                        size_t size)
{
    const char *target = operation_type(operation) ? target_name(config, operation) : NULL;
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
    else if (operation->kind == OPERATION_ANALOG)
        text_append(text, size, ", output %u, code %u", operation->element, operation->value);
    else if (operation->value || operation->kind == OPERATION_OUTPUTS ||
             operation->kind == OPERATION_WRITE_REGISTER)
        text_append(text, size, ", value 0x%02X", operation->value);
}
