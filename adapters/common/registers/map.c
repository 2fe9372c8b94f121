#include "adapters/common/registers/map.h"

#include <assert.h>
#include <float.h>
#include <math.h>
#include <string.h>

#include "proto/bytes.h"

const char *const value_type_names[] = {"float32", "int16", "int32", NULL};

static const double max_value[] = {
    [VALUES_FLOAT32] = FLT_MAX, [VALUES_INT16] = INT16_MAX, [VALUES_INT32] = INT32_MAX};

bool value_type_holds(enum value_type type, double number)
{
    if (type == VALUES_FLOAT32)
        return fabs(number) <= max_value[type];
    return number == floor(number) && number >= -max_value[type] - 1 && number <= max_value[type];
}

double value_when_bad(const struct value_format *format)
{
    if (format->bad_value.given)
        return format->bad_value.number;
    return format->type == VALUES_FLOAT32 ? NAN : -max_value[format->type] - 1;
}

/* NaN if there is none, or it does not fit. The lowest integer is reserved to mean that. */
static double scaled_value(const struct value_format *format, const struct channel *channel)
{
    double value = channel->value;
    if (format->type != VALUES_FLOAT32 && channel->config)
        value = round(value * channel->config->limits->integer_scale);
    return fabs(value) <= max_value[format->type] ? value : NAN;
}

uint32_t value_bits(const struct value_format *format, const struct channel *channel)
{
    double value = scaled_value(format, channel);
    if (isnan(value))
        value = value_when_bad(format); /* also gives the same NaN on every processor */
    return format->type == VALUES_FLOAT32 ? float_bits((float)value) : (uint32_t)(int32_t)value;
}

uint8_t value_status(const struct value_format *format, const struct channel *channel)
{
    bool does_not_fit =
        status_quality(channel->status) == QUALITY_GOOD && isnan(scaled_value(format, channel));
    return does_not_fit ? status_byte(QUALITY_OUT_OF_RANGE, ALARM_INVALID) : channel->status;
}

static uint32_t get_magic(const struct register_source *source)
{
    return 0x4C57;
}

static uint32_t get_layout(const struct register_source *source)
{
    return 1;
}

static uint32_t get_health(const struct register_source *source)
{
    return engine_health(source->engine);
}

static uint32_t get_heartbeat(const struct register_source *source)
{
    return engine_heartbeat(source->engine);
}

static uint32_t get_channel_span(const struct register_source *source)
{
    return engine_config(source->engine)->channel_span;
}

static uint32_t get_map_checksum(const struct register_source *source)
{
    return engine_config(source->engine)->map_checksum;
}

static uint32_t get_order_check(const struct register_source *source)
{
    return float_bits(123.456f);
}

static uint32_t get_code(const struct register_source *source)
{
    return caller_code(source->mailboxes[source->number].caller);
}

static uint32_t get_code_tag(const struct register_source *source)
{
    return source->mailboxes[source->number].started_tag;
}

static uint32_t get_result_length(const struct register_source *source)
{
    size_t length;
    caller_result(source->mailboxes[source->number].caller, &length);
    return (uint32_t)length;
}

static uint32_t get_value(const struct register_source *source)
{
    return value_bits(source->values, channels_get(source->channels, source->number));
}

static uint32_t get_status(const struct register_source *source)
{
    const struct channel *channel = channels_get(source->channels, source->number);
    return channel->readings << 8 | value_status(source->values, channel);
}

static uint32_t get_age(const struct register_source *source)
{
    nanos age = channel_age(channels_get(source->channels, source->number), source->now);
    return (uint32_t)MIN(age / (SECOND / 10), UINT16_MAX);
}

static uint32_t get_driver_state(const struct register_source *source)
{
    return engine_driver(source->engine, source->number).state;
}

static const struct register_field status_fields[] = {
    {"magic", 0, REGISTER_UINT16, get_magic, "0x4C57"},
    {"layout", 1, REGISTER_UINT16, get_layout, "The version of this map, 1"},
    {"health", 2, REGISTER_UINT16, get_health,
     "Bits: 0 running, 1 a link is down, 2 a channel is not good, 3 an alarm or a warning, 4 a "
     "driver is simulated, 5 the clock is not set, 6 what operators have switched cannot be saved, "
     "7 another gateway runs a driver"},
    {"heartbeat", 3, REGISTER_UINT16, get_heartbeat, "Rises by 1 a second, and wraps"},
    {"channels", 4, REGISTER_UINT32, get_channel_span, "The highest channel number plus 1"},
    {"checksum", 6, REGISTER_UINT32, get_map_checksum,
     "The map checksum, which changes when any name or number does"},
    {"order", 8, REGISTER_FLOAT32, get_order_check, "123.456 if the client's word order is right"},
    {0},
};

static const struct register_field mailbox_fields[] = {
    {"operation", 0, REGISTER_UINT16, NULL, "The operation, 1 to 10"},
    {"target", 1, REGISTER_UINT16, NULL, "The instrument's or driver's number"},
    {"device", 2, REGISTER_UINT16, NULL, "Socket * 16 + branch"},
    {"job", 3, REGISTER_UINT16, NULL, "The job, or the driver's register"},
    {"element", 4, REGISTER_UINT16, NULL, "Device type * 256 + element"},
    {"command", 5, REGISTER_UINT16, NULL, "The command word, or the value"},
    {"delay", MAILBOX_DELAY, REGISTER_UINT32, NULL, "In ticks of 125 ns, or the RAM address"},
    {"count", MAILBOX_COUNT, REGISTER_UINT32, NULL, "Runs of the job, or bytes of RAM"},
    {"flags", 10, REGISTER_UINT16, NULL, "1 keep, 2 clamp off, 4 load the command unsent"},
    {"settle", 11, REGISTER_UINT16, NULL, "Settling time after the command, in ms"},
    {"tag", MAILBOX_TAG, REGISTER_UINT16, NULL,
     "Changing it, except to 0, runs the operation; the rest of that write is stored first"},
    {"code", 16, REGISTER_UINT16, get_code,
     "0 idle, 1 done, 2 pending, 3 bad request, 4 not allowed, 5 link down, 6 timed out, 7 busy, "
     "8 measured but not good"},
    {"code_tag", 17, REGISTER_UINT16, get_code_tag, "The tag that the code and result belong to"},
    {"length", 18, REGISTER_UINT32, get_result_length, "Bytes in the result"},
    {"offset", MAILBOX_OFFSET, REGISTER_UINT32, NULL,
     "Where in the result the window begins; 0 at each start"},
    {"window", 100, REGISTER_BYTES, NULL,
     "200 bytes of the result, first byte high in every word order; 0 beyond its end"},
    {0},
};

static const struct register_field channel_fields[] = {
    {"value", 0, REGISTER_FLOAT32, get_value, "NaN unless good, or held by `hold_last`"},
    {"status", 2, REGISTER_UINT16, get_status,
     "Count of readings * 256 + status byte; the byte is 0x01 when all is well"},
    {"age", 3, REGISTER_UINT16, get_age,
     "Tenths of a second since the last good reading, stopping at 65535"},
    {0},
};

static const struct register_field integer_values[] = {
    [VALUES_INT16] = {"value", 0, REGISTER_INT16, get_value, "Times `integer_scale`"},
    [VALUES_INT32] = {"value", 0, REGISTER_INT32, get_value, "Times `integer_scale`"},
};

static const struct register_field driver_fields[] = {
    {"state", 0, REGISTER_UINT16, get_driver_state,
     "0 no such driver, 1 up, 2 down, 3 busy with another client"},
    {0},
};

const struct register_block status_block = {"gateway", 0, 10, 1, status_fields};
const struct register_block mailbox_block = {"mailbox", 100, 200, MAILBOXES, mailbox_fields};
const struct register_block channel_block = {"channel", 1000, CHANNEL_WORDS, CHANNELS_PER_PAGE,
                                             channel_fields};
const struct register_block driver_block = {"driver", 65000, 1, MAX_DRIVERS, driver_fields};

static const struct register_block *const blocks[] = {&status_block, &mailbox_block, &channel_block,
                                                      &driver_block};

static const struct {
    const char *name;
    uint32_t words;
} types[] = {
    [REGISTER_UINT16] = {"uint16", 1},   [REGISTER_UINT32] = {"uint32", 2},
    [REGISTER_FLOAT32] = {"float32", 2}, [REGISTER_BYTES] = {"bytes", MAILBOX_WINDOW_WORDS},
    [REGISTER_INT16] = {"int16", 1},     [REGISTER_INT32] = {"int32", 2},
};

const struct register_field *register_as_served(const struct register_field *field,
                                                const struct value_format *format)
{
    bool differs = field->get == get_value && format->type != VALUES_FLOAT32;
    return differs ? &integer_values[format->type] : field;
}

uint32_t register_words(const struct register_field *field)
{
    return types[field->type].words;
}

const char *register_type_name(enum register_type type)
{
    return types[type].name;
}

bool register_is_writable(const struct register_field *field)
{
    return field && !field->get && field->type != REGISTER_BYTES;
}

struct register_place register_at(uint32_t address)
{
    for (size_t i = 0; i < ARRAY_LEN(blocks); i++) {
        const struct register_block *block = blocks[i];
        uint32_t within = address - block->first;
        if (within >= (uint32_t)block->stride * block->count)
            continue;
        uint32_t offset = within % block->stride;
        for (const struct register_field *field = block->fields; field->name; field++)
            if (offset - field->offset < register_words(field))
                return (struct register_place){block, field, within / block->stride,
                                               offset - field->offset};
    }
    return (struct register_place){0};
}

const struct register_field *register_field(const struct register_block *block, const char *name)
{
    const struct register_field *field = block->fields;
    while (field->name && strcmp(field->name, name) != 0)
        field++;
    assert(field->name);
    return field;
}

uint16_t register_address(const struct register_block *block, uint32_t number)
{
    return (uint16_t)(block->first + number % block->count * block->stride);
}

uint32_t register_pages(const struct config *config)
{
    return MAX((config->channel_span + CHANNELS_PER_PAGE - 1) / CHANNELS_PER_PAGE, 1u);
}

static void print_field(const struct register_block *block, const struct register_field *field,
                        FILE *out)
{
    fprintf(out, "| %u", block->first + field->offset);
    if (block->count > 1)
        fprintf(out, block->stride > 1 ? " + %u n" : " + n", block->stride);
    fprintf(out, " | %s%s `%s` | %s | %s | %s |\n", block->name, block->count > 1 ? " n" : "",
            field->name, register_type_name(field->type), register_is_writable(field) ? "yes" : "",
            field->doc);
}

void register_map_print(FILE *out)
{
    fputs("| Address | Name | Type | Writable | Content |\n|---|---|---|---|---|\n", out);
    for (size_t i = 0; i < ARRAY_LEN(blocks); i++)
        for (const struct register_field *field = blocks[i]->fields; field->name; field++)
            print_field(blocks[i], field, out);
}
