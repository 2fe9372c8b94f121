#include "adapters/http/json.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/formula.h"
#include "gateway/channels/ranges.h"
#include "proto/bytes.h"
#include "proto/driver.h"

enum { NUMBER_SIZE = 32, NAMED_STEPS = 12 };

static const char *format_value(double value, char text[NUMBER_SIZE])
{
    return isfinite(value) ? text_format(text, NUMBER_SIZE, "%.10g", value) : "null";
}

static const char *format_seconds(nanos time, char text[NUMBER_SIZE])
{
    if (time == NEVER)
        return "null";
    int64_t milliseconds = MAX(time, 0) / MILLISECOND;
    return text_format(text, NUMBER_SIZE, "%" PRId64 ".%03d", milliseconds / 1000,
                       (int)(milliseconds % 1000));
}

void add_value(cJSON *object, const char *key, double value)
{
    char text[NUMBER_SIZE];
    cJSON_AddRawToObject(object, key, format_value(value, text));
}

void add_seconds(cJSON *object, const char *key, nanos time)
{
    char text[NUMBER_SIZE];
    cJSON_AddRawToObject(object, key, format_seconds(time, text));
}

cJSON *append_object(cJSON *array)
{
    cJSON *object = must(cJSON_CreateObject());
    cJSON_AddItemToArray(array, object);
    return object;
}

static void add_state(cJSON *object, uint8_t status)
{
    cJSON_AddStringToObject(object, "severity", severity_name(severity_of(status)));
    cJSON_AddStringToObject(object, "state", state_name(status));
}

static nanos time_of(const struct channel *channel)
{
    return channel->unix_time ? channel->unix_time : NEVER;
}

void write_reading(struct evbuffer *out, const struct engine *engine, const struct channel *channel)
{
    char name[ESCAPED_SIZE], unit[ESCAPED_SIZE], value[NUMBER_SIZE], time[NUMBER_SIZE];
    evbuffer_add_printf(
        out,
        "{\"number\":%" PRIu32 ",\"name\":\"%s\",\"value\":%s,\"unit\":\"%s\","
        "\"quality\":\"%s\",\"alarm\":\"%s\",\"time\":%s",
        channel->config->number, escape_quoted(channel->config->name, name),
        format_value(channel->value, value), escape_quoted(channel->config->unit, unit),
        quality_name(status_quality(channel->status)), alarm_name(status_alarm(channel->status)),
        format_seconds(time_of(channel), time));
    if (!channel_is_good(channel) && status_quality(channel->status) != QUALITY_WAITING) {
        evbuffer_add_printf(
            out, ",%s\"cause\":", channel_is_in_service(channel) ? "" : "\"in_service\":false,");
        write_json(out, must(cJSON_CreateString(engine_channel_cause(engine, channel).text)));
    }
    evbuffer_add(out, "}", 1);
}

static cJSON *new_named(uint32_t number, const char *name)
{
    cJSON *json = must(cJSON_CreateObject());
    cJSON_AddNumberToObject(json, "number", number);
    cJSON_AddStringToObject(json, "name", name);
    return json;
}

static void add_cause(cJSON *json, const char *text, const struct driver_config *driver)
{
    cJSON_AddStringToObject(json, "cause", text);
    if (driver)
        cJSON_AddStringToObject(json, "cause_driver", driver->name);
}

/* Only where no calibration hides the bits. */
static void add_logic_outputs(cJSON *json, const struct channel_config *channel)
{
    if (channel->output == OUTPUT_LOGIC && !channel->curve && channel->scale == 1 &&
        channel->offset == 0)
        cJSON_AddNumberToObject(json, "logic_outputs",
                                __builtin_popcount((unsigned)output_range(channel).high));
}

cJSON *describe_channel(const struct engine *engine, const struct channel *channel)
{
    cJSON *json = new_named(channel->config->number, channel->config->name);
    add_value(json, "value", channel->value);
    cJSON_AddStringToObject(json, "unit", channel->config->unit);
    cJSON_AddStringToObject(json, "quality", quality_name(status_quality(channel->status)));
    cJSON_AddStringToObject(json, "alarm", alarm_name(status_alarm(channel->status)));
    add_seconds(json, "time", time_of(channel));
    add_seconds(json, "age", channel_age(channel, clock_now()));
    add_state(json, channel->status);
    cJSON_AddBoolToObject(json, "in_service", channel_is_in_service(channel));
    struct channel_cause cause = engine_channel_cause(engine, channel);
    add_cause(json, cause.text, cause.driver);
    add_logic_outputs(json, channel->config);
    return json;
}

static void add_addresses(cJSON *json, const struct engine *engine,
                          const struct channel_config *channel)
{
    cJSON *addresses = cJSON_AddObjectToObject(json, "addresses");
    size_t count;
    const struct bus *buses = engine_buses(engine, &count);
    for (size_t i = 0; i < count; i++) {
        const struct adapter_config *bus = buses[i].config;
        char text[200];
        if (bus->kind->locate && bus->kind->locate(bus, channel, text, sizeof text))
            cJSON_AddStringToObject(addresses, bus->label, text);
    }
}

static void add_formula(cJSON *json, const struct engine *engine,
                        const struct source_config *source)
{
    const struct formula *formula = source->computed->formula;
    cJSON_AddStringToObject(json, "formula", formula->text);
    cJSON *inputs = cJSON_AddArrayToObject(json, "inputs");
    cJSON_AddNumberToObject(json, "input_count", source->computed->input_count);
    for (uint32_t i = 0; i < source->computed->input_count && i < FORMULA_MAX_INPUTS; i++) {
        uint32_t number = source->computed->inputs[i].channel;
        cJSON_AddItemToArray(
            inputs, cJSON_CreateString(config_channel(engine_config(engine), number)->name));
    }
}

void add_description_and_limits(cJSON *json, const struct channel_config *channel)
{
    cJSON_AddStringToObject(json, "description", channel->description);
    add_value(json, "alarm_low", channel->limits->alarm_low);
    add_value(json, "alarm_high", channel->limits->alarm_high);
    add_value(json, "warn_low", channel->limits->warn_low);
    add_value(json, "warn_high", channel->limits->warn_high);
}

cJSON *describe_channel_fully(const struct engine *engine, const struct channel *channel)
{
    const struct channel_config *config = channel->config;
    cJSON *json = describe_channel(engine, channel);
    cJSON_AddNumberToObject(json, "readings", channel->readings);
    if (config->source->number != NO_NUMBER)
        cJSON_AddStringToObject(json, "instrument", config->source->name);
    else
        cJSON_AddNullToObject(json, "instrument");
    add_description_and_limits(json, config);
    add_seconds(json, "alarm_delay", config->limits->alarm_delay);
    add_seconds(json, "max_age", config->max_age);
    add_addresses(json, engine, config);
    if (config->source->computed)
        add_formula(json, engine, config->source);
    return json;
}

static cJSON *entry_for_cause(cJSON *causes, struct channel_cause cause)
{
    cJSON *entry = causes->child;
    while (entry && strcmp(cJSON_GetObjectItem(entry, "cause")->valuestring, cause.text) != 0)
        entry = entry->next;
    if (entry)
        return entry;
    entry = append_object(causes);
    add_cause(entry, cause.text, cause.driver);
    cJSON_AddNumberToObject(entry, "count", 0);
    cJSON_AddArrayToObject(entry, "channels");
    return entry;
}

/* Channels with one status may differ in why: an open sensor, and one beyond its table. */
static void add_causes(cJSON *json, const struct engine *engine, const struct source_config *source,
                       uint8_t status)
{
    cJSON *causes = cJSON_AddArrayToObject(json, "causes");
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = engine_channel(engine, source->channels[i].number);
        if (channel->status != status)
            continue;
        cJSON *entry = entry_for_cause(causes, engine_channel_cause(engine, channel));
        cJSON *count = cJSON_GetObjectItem(entry, "count");
        if (count->valueint < NAMED_CHANNELS)
            cJSON_AddItemToArray(cJSON_GetObjectItem(entry, "channels"),
                                 cJSON_CreateString(channel->config->name));
        cJSON_SetNumberHelper(count, count->valueint + 1);
    }
}

static void add_group(cJSON *states, const struct engine *engine,
                      const struct source_config *source, const struct status_group *group)
{
    cJSON *json = append_object(states);
    add_state(json, group->status);
    cJSON_AddNumberToObject(json, "count", group->count);
    cJSON *names = cJSON_AddArrayToObject(json, "channels");
    for (uint32_t i = 0; i < MIN(group->count, (uint32_t)NAMED_CHANNELS); i++)
        cJSON_AddItemToArray(names, cJSON_CreateString(group->first[i]->name));
    if (severity_of(group->status) == SEVERITY_FAULT && !source->step_count)
        add_causes(json, engine, source, group->status);
}

static void add_condition(cJSON *json, const struct engine *engine,
                          const struct status_summary *summary, const struct source_config *source)
{
    add_value(json, "first_channel",
              source->channel_count ? (double)source->channels[0].number : NAN);
    cJSON_AddNumberToObject(json, "channel_count", source->channel_count);
    add_state(json, worst_status(summary));
    cJSON_AddBoolToObject(json, "inherits_fault", summary->inherits_fault);
    add_seconds(json, "time", summary->unix_time);
    add_seconds(json, "age", summary->age);
    cJSON *states = cJSON_AddArrayToObject(json, "states");
    for (size_t i = 0; i < summary->group_count; i++)
        add_group(states, engine, source, &summary->groups[i]);
}

static void add_place(cJSON *json, const struct engine *engine, struct device_location place)
{
    cJSON_AddStringToObject(json, "driver",
                            config_driver(engine_config(engine), place.driver)->name);
    cJSON_AddNumberToObject(json, "socket", place.device >> 4);
    cJSON_AddNumberToObject(json, "branch", place.device & 15);
}

static cJSON *describe_step(const struct engine *engine, const struct source_config *step,
                            uint8_t status)
{
    cJSON *json = must(cJSON_CreateObject());
    cJSON_AddStringToObject(json, "name", step->name);
    add_place(json, engine, step->instrument->place);
    add_state(json, status);
    struct source_status report = engine_source(engine, step);
    add_cause(json, report.cause, report.cause_driver);
    return json;
}

/* Those with a fault, then an alarm, then a warning. Each kind is in the order of the steps. */
static void add_troubled_steps(cJSON *json, const struct engine *engine,
                               const struct source_config *source)
{
    cJSON *list = cJSON_AddArrayToObject(json, "troubled_steps");
    cJSON *first[SEVERITY_IDLE][NAMED_STEPS] = {0};
    uint32_t counts[SEVERITY_COUNT] = {0}, total = 0;
    for (uint32_t i = 0; i < source->step_count; i++) {
        struct status_summary summary;
        summarise_source(&summary, engine, source->steps[i]);
        enum severity severity = severity_of(worst_status(&summary));
        uint32_t place = counts[severity]++;
        if (severity < SEVERITY_IDLE && place < NAMED_STEPS)
            first[severity][place] =
                describe_step(engine, source->steps[i], worst_status(&summary));
    }
    for (enum severity severity = 0; severity < SEVERITY_IDLE; total += counts[severity++])
        for (uint32_t i = 0; i < NAMED_STEPS && first[severity][i]; i++)
            if (total + i < NAMED_STEPS)
                cJSON_AddItemToArray(list, first[severity][i]);
            else
                cJSON_Delete(first[severity][i]);
    cJSON_AddNumberToObject(json, "troubled_step_count", total);
}

static void add_steps(cJSON *json, const struct engine *engine, const struct source_config *source)
{
    struct source_status status = engine_source(engine, source);
    add_value(json, "steps_done", status.is_running ? (double)status.steps_done : NAN);
    add_troubled_steps(json, engine, source);
    cJSON_AddNumberToObject(json, "step_count", source->step_count);
    cJSON *steps = cJSON_AddArrayToObject(json, "steps");
    for (uint32_t i = 0; i < MIN(source->step_count, (uint32_t)NAMED_STEPS); i++)
        cJSON_AddItemToArray(steps, cJSON_CreateString(source->steps[i]->name));
}

/* For a source that clients can acquire. */
static void add_acquisition(cJSON *json, const struct engine *engine,
                            const struct source_config *source)
{
    const struct instrument_config *instrument = source->instrument;
    if (instrument && !same_location(instrument->light_source, instrument->place))
        add_place(cJSON_AddObjectToObject(json, "source"), engine, instrument->light_source);
    add_value(json, "period", source->period == NEVER ? NAN : to_seconds(source->period));
    cJSON_AddBoolToObject(json, "on_request", source->period == NEVER);
    cJSON_AddBoolToObject(json, "takes_image", instrument && instrument->takes_image);
    if (instrument && instrument->takes_image)
        add_value(json, "flash",
                  instrument->flash ? to_seconds(engine_source(engine, source).flash) : NAN);
    cJSON_AddBoolToObject(json, "in_a_cycle", instrument && instrument->in_a_cycle);
}

cJSON *describe_source(const struct engine *engine, const struct source_config *source)
{
    const struct instrument_config *instrument = source->instrument;
    cJSON *json = must(cJSON_CreateObject());
    add_value(json, "number", source->number == NO_NUMBER ? NAN : (double)source->number);
    cJSON_AddStringToObject(json, "name", source->name);
    cJSON_AddStringToObject(json, "type", source->type_name);
    if (source->driver)
        add_place(json, engine,
                  instrument
                      ? instrument->place
                      : (struct device_location){.driver = (uint16_t)source->driver->number});
    else
        cJSON_AddNullToObject(json, "driver");
    if (source->number != NO_NUMBER)
        add_acquisition(json, engine, source);
    if (source->step_count)
        add_steps(json, engine, source);
    struct status_summary summary;
    summarise_source(&summary, engine, source);
    add_condition(json, engine, &summary, source);
    if (source->computed)
        add_formula(json, engine, source);
    bool in_service = engine_has_in_service(engine, source);
    cJSON_AddBoolToObject(json, "in_service", in_service);
    if (instrument && !in_service)
        cJSON_AddStringToObject(json, "out_of_service_by",
                                instrument->in_service ? "operator" : "file");
    struct source_status status = engine_source(engine, source);
    add_cause(json, status.cause, status.cause_driver);
    return json;
}

cJSON *describe_driver(const struct engine *engine, const struct driver_config *driver)
{
    struct driver_status status = engine_driver(engine, driver->number);
    cJSON *json = new_named(driver->number, driver->name);
    cJSON_AddStringToObject(json, "address", driver->relay->address);
    add_value(json, "base", driver->has_base ? (double)driver->base : NAN);
    cJSON_AddBoolToObject(json, "simulated", driver->relay->simulated);
    cJSON_AddStringToObject(json, "state", driver_state_name(status.state));
    cJSON_AddStringToObject(json, "cause", status.cause);
    cJSON_AddBoolToObject(json, "switched_off", status.switched_off);
    cJSON *sockets_off = cJSON_AddArrayToObject(json, "sockets_off");
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (status.sockets_off >> socket & 1)
            cJSON_AddItemToArray(sockets_off, cJSON_CreateNumber(socket));
    bool known = status.hardware_id != 0;
    add_value(json, "relay_version", status.relay_version ? (double)status.relay_version : NAN);
    add_value(json, "hardware_id", known ? (double)status.hardware_id : NAN);
    add_value(json, "hardware_version", known ? (double)status.hardware_version : NAN);
    add_value(json, "firmware", known ? (double)status.firmware : NAN);
    return json;
}
