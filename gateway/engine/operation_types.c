#include "gateway/engine/operation_types.h"

#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"
#include "proto/heads.h"

/* The operations that reach the hardware directly: a job, a register, or RAM. */

enum { COUNTER_MAX = 0xffffff };
enum { KNOWN_FLAGS = OPERATION_KEEP | OPERATION_CLAMP_OFF | OPERATION_LOAD_ONLY };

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

static const char *check_job(const struct config *config, const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    unsigned socket = operation->device >> 4;
    if (socket > SOCKET_COUNT || (operation->device & 15) == 0)
        return "the device is not a socket up to 8 with a branch from 1 to 15";
    if (operation->job >= JOB_COUNT || operation->job == JOB_COUNTER_TIMER ||
        operation->type >= TYPE_COUNT)
        return "there is no such job or device type";
    if (operation->delay > COUNTER_MAX || operation->count > COUNTER_MAX ||
        job_duration(operation) > config->drivers[operation->target]->max_job)
        return "the job would take longer than the driver's max_job, or than its counters hold";
    if ((uint64_t)job_stored_bytes(&setup) * runs_of(operation) > OPERATION_MAX_RESULT)
        return "the result would be larger than 1 MiB";
    return NULL;
}

static void plan_job(const struct operation_request *request, struct job_list *jobs)
{
    const struct operation *operation = &request->operation;
    struct job_target target =
        relays_target(drivers_relays(request->context->drivers), request->place);
    struct job_setup setup = setup_of(operation, target.firmware);
    uint32_t stored = job_stored_bytes(&setup) * runs_of(operation);
    bool load_only = operation->job == JOB_COMMAND || (operation->flags & OPERATION_LOAD_ONLY);
    nanos settling = operation->settle_ms * MILLISECOND;

    jobs_select(jobs, target, operation->type);
    jobs_element(jobs, operation->element);
    if (load_only) {
        jobs_write(jobs, REG_COMMAND, 2, operation->value | held_bits(target.held));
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
    if (!(operation->flags & OPERATION_KEEP))
        jobs_finish(jobs);
    if (stored)
        jobs_fetch(jobs, 0, stored);
}

static const char *check_read(const struct config *config, const struct operation *operation)
{
    return operation->job >= REG_COUNT ? "registers go from 0 to 63" : NULL;
}

static const char *check_write(const struct config *config, const struct operation *operation)
{
    return operation->value > UINT8_MAX ? "the value is more than a byte"
                                        : check_read(config, operation);
}

static const char *check_ram(const struct config *config, const struct operation *operation)
{
    if (operation->count == 0 || operation->count > OPERATION_MAX_RESULT)
        return "the count is not from 1 byte to 1 MiB";
    return operation->delay > RAM_BYTES - operation->count ? "that is beyond the RAM of any driver"
                                                           : NULL;
}

/* A job that stores bytes without a command word samples whatever the last step left awake. */
static void describe_job(const struct operation *operation, struct task *task)
{
    struct job_setup setup = setup_of(operation, 0);
    task->expected = job_duration(operation);
    if (!operation->value && job_stored_bytes(&setup))
        task->dependency = NEEDS_PREVIOUS_STEP;
}

static void describe_read(const struct operation *operation, struct task *task)
{
    bool reads_ram = operation->kind == OPERATION_READ_RAM || operation->job == REG_RAM_PORTAL;
    task->dependency = reads_ram ? NEEDS_PREVIOUS_STEP : ONLY_READS_REGISTER;
}

static void plan_read(const struct operation_request *request, struct job_list *jobs)
{
    jobs_read(jobs, (uint8_t)request->operation.job);
}

static void plan_write(const struct operation_request *request, struct job_list *jobs)
{
    jobs_write(jobs, (uint8_t)request->operation.job, 1, request->operation.value);
}

static void plan_ram(const struct operation_request *request, struct job_list *jobs)
{
    jobs_fetch(jobs, request->operation.delay, request->operation.count);
}

/* Measuring, and the switches. */

static void start_acquire(const struct operation_request *request)
{
    const struct operation_context *context = request->context;
    const struct source_config *source = config_source(context->config, request->operation.target);
    source_request(sources_get(context->sources, source), REQUEST_URGENT | REQUEST_BY_OPERATION,
                   request->waiter);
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

static void put_devices_to_sleep(const struct operation_context *context, uint16_t driver)
{
    FOR_INSTRUMENTS (each, context->config) {
        if (each->place.driver == driver)
            relays_put_to_sleep(drivers_relays(context->drivers), each->place);
        if (each->light_source.driver == driver)
            relays_put_to_sleep(drivers_relays(context->drivers), each->light_source);
    }
}

/* The switch is set as the step goes out, so no measurement can follow it onto dead devices. */
static void plan_power(const struct operation_request *request, struct job_list *jobs)
{
    uint16_t driver = request->place.driver;
    struct driver_switches *switches = &request->context->switches->drivers[driver];
    unsigned socket = request->place.device >> 4;
    bool on = request->operation.value == OPERATION_ON;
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
        put_devices_to_sleep(request->context, driver);
    }
    sources_review_driver(request->context->sources, driver);
}

static struct outcome conclude_power(const struct operation_request *request,
                                     const struct step_result *result)
{
    return (struct outcome){.code = RESULT_DONE,
                            .cause = request->place.device
                                         ? "the whole socket was switched, with all its branches"
                                         : ""};
}

/* Its target word is not checked. A mailbox still holds the target of the operation before, and a
 * stop must not be refused for that. */
static void start_run(const struct operation_request *request)
{
    const struct operation_context *context = request->context;
    bool stop = request->operation.value == OPERATION_OFF;
    if (stop != context->switches->stopped) {
        context->switches->stopped = stop;
        sources_follow_run(context->sources);
    }
    switches_save(context->switches, context->config, request->waiter);
}

static const char *check_service(const struct config *config, const struct operation *operation)
{
    return config_instrument(config, operation->target)
               ? check_on_off(config, operation)
               : "only an instrument can be out of service; name the steps of a cycle one by one";
}

static const char *forbid_service(const struct config *config, const struct operation *operation)
{
    return operation->value == OPERATION_ON && !config->instruments[operation->target]->in_service
               ? "the configuration has in_service = no; change that, and reload"
               : NULL;
}

static void start_service(const struct operation_request *request)
{
    const struct operation_context *context = request->context;
    uint16_t number = request->operation.target;
    switches_set_in_service(context->switches, number, request->operation.value == OPERATION_ON);
    source_review(sources_get(context->sources, config_source(context->config, number)));
    switches_save(context->switches, context->config, request->waiter);
}

static const char *check_outputs(const struct config *config, const struct operation *operation)
{
    const struct instrument_config *instrument = config->instruments[operation->target];
    if (!instrument || !instrument->has_outputs)
        return "that instrument is not a voltmeter";
    return operation->value > io_heads[instrument->outputs.head].max_outputs
               ? "the value has more bits than the head has outputs"
               : NULL;
}

static const char *check_analog(const struct config *config, const struct operation *operation)
{
    const struct instrument_config *instrument = config->instruments[operation->target];
    if (!instrument || !instrument->outputs.sends_codes)
        return "that instrument is not a voltmeter with analog_outputs";
    if (operation->type || operation->element < 1 || operation->element > DAC_COUNT)
        return "the element is neither 1 nor 2";
    return operation->value > DAC_MAX_CODE ? "the code is not from 0 to 255" : NULL;
}

static void plan_outputs(const struct operation_request *request, struct job_list *jobs)
{
    const struct operation_context *context = request->context;
    const struct operation *operation = &request->operation;
    struct held_outputs *held =
        &context->switches->drivers[request->place.driver].held[request->place.device];
    *(operation->kind == OPERATION_ANALOG ? &held->codes[operation->element - 1] : &held->logic) =
        (uint8_t)operation->value;
    jobs_set_outputs(jobs, relays_target(drivers_relays(context->drivers), request->place));
}

/* Old bytes in RAM would show a head that has gone. */
static void describe_outputs(const struct operation *operation, struct task *task)
{
    task->guard_ram = true;
}

/* A missing head spoils the instrument's inputs too. A stop or a lost link stays on show. */
static void show_outputs(const struct operation_context *context,
                         const struct instrument_config *instrument, bool reached)
{
    struct device_location place = instrument->place;
    struct held_outputs held = context->switches->drivers[place.driver].held[place.device];
    nanos now = clock_now();
    if (drivers_has_cut_outputs(context->drivers, instrument))
        return;
    channels_expire(context->table, now);
    for (const struct channel_config *channel = instrument->channels;
         channel < instrument->channels + instrument->channel_count; channel++) {
        enum quality shown = status_quality(channels_get(context->table, channel->number)->status);
        if (shown == QUALITY_STOPPED || shown == QUALITY_LINK_DOWN)
            continue;
        if (!reached)
            channels_publish_one(context->table, channel,
                                 (struct reading){.quality = QUALITY_NO_DEVICE}, now);
        else if (channel->output)
            channels_publish_one(context->table, channel,
                                 (struct reading){held_value(held, channel->output), QUALITY_GOOD},
                                 now);
    }
}

static struct outcome conclude_outputs(const struct operation_request *request,
                                       const struct step_result *result)
{
    const struct operation_context *context = request->context;
    const struct driver_switches *switches = &context->switches->drivers[request->place.driver];
    bool reached = result->outcome == STEP_RAN && outputs_reached_head(result->bytes);
    if (!reached && (switches->power_off || switches->cycled == CYCLED_OFF))
        return (struct outcome){.code = RESULT_NOT_GOOD,
                                .cause = "device power is off; the setting is kept, and is sent "
                                         "when the head has power"};
    FOR_INSTRUMENTS (each, context->config)
        if (each->has_outputs && same_location(each->place, request->place))
            show_outputs(context, each, reached);
    if (!reached)
        return (struct outcome){.code = RESULT_NOT_GOOD,
                                .cause =
                                    "the head does not answer; check its cable, its branch and "
                                    "device power. The setting is kept, and is sent with "
                                    "every reading"};
    return (struct outcome){.code = RESULT_DONE, .cause = ""};
}

/* The table. */

static const struct operation_type types[OPERATION_LAST + 1] = {
    [OPERATION_ACQUIRE] = {ACCESS_MEASURE, ON_INSTRUMENT, .start = start_acquire},
    [OPERATION_JOB] = {ACCESS_CONTROL, ON_DRIVER, check_job, .plan = plan_job,
                       .describe_task = describe_job, .may_keep = true, .selects = true},
    [OPERATION_READ_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, check_read, .plan = plan_read,
                                 .describe_task = describe_read, .only_reads = true, .raw = true,
                                 .may_keep = true},
    [OPERATION_WRITE_REGISTER] = {ACCESS_CONTROL, ON_DRIVER, check_write, .plan = plan_write,
                                  .raw = true, .may_keep = true},
    [OPERATION_READ_RAM] = {ACCESS_CONTROL, ON_DRIVER, check_ram, .plan = plan_ram,
                            .describe_task = describe_read, .only_reads = true, .raw = true,
                            .may_keep = true},
    [OPERATION_POWER] = {ACCESS_CONTROL, ON_DRIVER, check_power, .plan = plan_power,
                         .conclude = conclude_power, .switches = true},
    [OPERATION_RUN] = {ACCESS_CONTROL, ON_GATEWAY, check_on_off, .start = start_run},
    [OPERATION_OUTPUTS] = {ACCESS_CONTROL, ON_INSTRUMENT, check_outputs, .plan = plan_outputs,
                           .describe_task = describe_outputs, .conclude = conclude_outputs,
                           .selects = true, .switches = true},
    [OPERATION_ANALOG] = {ACCESS_CONTROL, ON_INSTRUMENT, check_analog, .plan = plan_outputs,
                          .describe_task = describe_outputs, .conclude = conclude_outputs,
                          .selects = true, .switches = true},
    [OPERATION_SERVICE] = {ACCESS_CONTROL, ON_INSTRUMENT, check_service, .forbid = forbid_service,
                           .start = start_service},
};

const char *operation_target_name(const struct operation_request *request)
{
    const struct config *config = request->context->config;
    const struct source_config *source = config_source(config, request->operation.target);
    const struct driver_config *driver = config_driver(config, request->operation.target);
    if (request->type->target == ON_INSTRUMENT)
        return source ? source->name : NULL;
    if (request->type->target == ON_DRIVER)
        return driver ? driver->name : NULL;
    return "the gateway";
}

static const char *fault_of(const struct operation_request *request)
{
    const struct operation_type *type = request->type;
    if (!type)
        return "operations go from 1 to 10";
    if (!operation_target_name(request))
        return type->target == ON_DRIVER ? "no driver has that number"
                                         : "no instrument has that number";
    if (request->operation.flags & ~KNOWN_FLAGS)
        return "a flag is not known";
    return type->check ? type->check(request->context->config, &request->operation) : NULL;
}

struct outcome operation_validate(struct operation_request *request, enum access access)
{
    const struct operation *operation = &request->operation;
    const struct operation_type *type = request->type =
        operation->kind >= 1 && operation->kind <= OPERATION_LAST ? &types[operation->kind] : NULL;
    if (type && access < type->access)
        return (struct outcome){.code = RESULT_NOT_ALLOWED,
                                .cause = type->access == ACCESS_MEASURE
                                             ? "this needs access = measure"
                                             : "this needs access = control"};
    const char *fault = fault_of(request);
    if (fault)
        return (struct outcome){.code = RESULT_BAD_REQUEST, .cause = fault};
    fault = type->forbid ? type->forbid(request->context->config, operation) : NULL;
    if (fault)
        return (struct outcome){.code = RESULT_NOT_ALLOWED, .cause = fault};
    const struct instrument_config *instrument =
        config_instrument(request->context->config, operation->target);
    request->place = type->target == ON_INSTRUMENT && instrument
                         ? instrument->place
                         : (struct device_location){operation->target, (uint8_t)operation->device};
    return (struct outcome){.code = RESULT_DONE, .cause = ""};
}

void operation_describe(const struct operation_request *request, char *text, size_t size)
{
    const struct operation *operation = &request->operation;
    const char *target = request->type ? operation_target_name(request) : NULL;
    text_format(text, size, "operation %u (%s) on %s", operation->kind,
                operation_name(operation->kind), target ? target : "an unknown target");
    if (operation->kind == OPERATION_RUN)
        text_append(text, size, ", all drivers");
    else if (operation->kind == OPERATION_POWER && operation->device)
        text_append(text, size, ", socket %u with all its branches", operation->device >> 4);
    else if (operation->device && (!request->type || request->type->target == ON_DRIVER))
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
    else if (operation->kind == OPERATION_SERVICE && !check_on_off(NULL, operation))
        text_append(text, size, ", %s service", operation->value == OPERATION_ON ? "in" : "out of");
    else if (operation->kind == OPERATION_ANALOG)
        text_append(text, size, ", output %u, code %u", operation->element, operation->value);
    else if (operation->value || operation->kind == OPERATION_OUTPUTS ||
             operation->kind == OPERATION_WRITE_REGISTER)
        text_append(text, size, ", value 0x%02X", operation->value);
}
