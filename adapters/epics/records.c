#include "adapters/epics/records.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "adapters/common/registers/map.h"
#include "adapters/epics/record_state.h"
#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "proto/bytes.h"
#include "proto/operation.h"

/* The status registers, and the record with which the exported files guard their map. */
static const char *const gateway_names[] = {"MAGIC",    "LAYOUT",   "HEALTH", "HEARTBEAT",
                                            "CHANNELS", "CHECKSUM", "ORDER",  "MAP_OK"};

uint32_t object_span(const struct config *config, enum object_kind kind)
{
    const uint32_t spans[OBJECT_KINDS] = {ARRAY_LEN(gateway_names), config->driver_span,
                                          config->instrument_span, config->channel_span};
    return spans[kind];
}

const char *object_name(const struct config *config, enum object_kind kind, uint32_t number)
{
    if (number >= object_span(config, kind))
        return NULL;
    switch (kind) {
    case OBJECT_DRIVER:
        return config->drivers[number] ? config->drivers[number]->name : NULL;
    case OBJECT_INSTRUMENT:
        return config->numbered[number] ? config->numbered[number]->name : NULL;
    case OBJECT_CHANNEL:
        return config->channels[number] ? config->channels[number]->name : NULL;
    default:
        return gateway_names[number];
    }
}

static const uint32_t *number_of(const struct config *config, enum object_kind kind,
                                 const char *name)
{
    if (kind == OBJECT_DRIVER) {
        const struct driver_config *driver = config_find_driver(config, name);
        return driver ? &driver->number : NULL;
    }
    if (kind == OBJECT_INSTRUMENT) {
        const struct source_config *source = config_find_source(config, name);
        return source ? &source->number : NULL;
    }
    const struct channel_config *channel = config_find_channel(config, name);
    return channel ? &channel->number : NULL;
}

bool object_find(const struct config *config, enum object_kind kind, const char *name,
                 uint32_t *number)
{
    if (kind == OBJECT_GATEWAY) {
        for (*number = 0; *number < ARRAY_LEN(gateway_names); ++*number)
            if (strcmp(gateway_names[*number], name) == 0)
                return true;
        return false;
    }
    const uint32_t *found = number_of(config, kind, name);
    *number = found ? *found : 0;
    return found;
}

struct block_cache {
    uint32_t count;
    struct {
        uint64_t fingerprint; /* of its instrument */
        struct fast_block block;
    } latest[]; /* by fast_index */
};

struct block_cache *block_cache_new(const struct config *config)
{
    struct block_cache *blocks =
        xcalloc(1, sizeof *blocks + config->fast_count * sizeof blocks->latest[0]);
    blocks->count = config->fast_count;
    for (uint32_t i = 0; i < blocks->count; i++)
        blocks->latest[i].fingerprint = config->fast[i]->fingerprint;
    return blocks;
}

struct block_cache *block_cache_carry_over(struct block_cache *old, const struct config *config)
{
    struct block_cache *blocks = block_cache_new(config);
    for (uint32_t i = 0; i < blocks->count; i++)
        for (uint32_t j = 0; j < old->count; j++)
            if (blocks->latest[i].fingerprint == old->latest[j].fingerprint)
                blocks->latest[i] = old->latest[j];
    free(old);
    return blocks;
}

void block_cache_store(struct block_cache *blocks, const struct instrument_config *instrument,
                       const struct fast_block *block)
{
    blocks->latest[instrument->fast_index].block = *block;
}

/* Its count is 0 until one has been measured. */
static const struct fast_block *block_cache_latest(const struct block_cache *blocks,
                                                   const struct instrument_config *instrument)
{
    return &blocks->latest[instrument->fast_index].block;
}

static const char *quality_label(unsigned state)
{
    return quality_name(state);
}

static const char *driver_label(unsigned state)
{
    return driver_state_name(state);
}

static const char *acquire_label(unsigned state)
{
    return state ? "acquire" : "idle";
}

static const char *busy_label(unsigned state)
{
    return state ? "busy" : "idle";
}

/* The states are the operation's values, so that a write of 0 is refused. */
static const char *service_label(unsigned state)
{
    return state == OPERATION_ON ? "in" : state == OPERATION_OFF ? "out" : "none";
}

static const struct ca_menu service_menu = {OPERATION_OFF + 1, service_label};
static const struct ca_menu quality_menu = {QUALITY_COUNT, quality_label},
                            driver_menu = {DRIVER_BUSY + 1, driver_label},
                            acquire_menu = {2, acquire_label}, busy_menu = {2, busy_label};

static struct ca_value *begin_record(struct record_view *view, const char *type,
                                     enum ca_base native, const char *description)
{
    view->value = ca_scalar(native);
    view->value.record_type = type;
    view->description = description;
    view->channel = NULL;
    view->image = NULL;
    view->deadband = 0;
    return &view->value;
}

static void show_number(struct record_view *view, enum ca_base native, double number,
                        const char *description)
{
    begin_record(view, native == CA_LONG ? "longin" : "ai", native, description)->number = number;
}

static void show_state(struct record_view *view, const char *type, const struct ca_menu *menu,
                       unsigned state, const char *description)
{
    begin_record(view, type, CA_ENUM, description)->menu = menu;
    view->value.number = state;
}

static void set_severity(struct record_view *view, enum ca_severity severity)
{
    view->value.alarm = (struct ca_alarm){severity ? CA_CONDITION_STATE : 0, severity};
}

static void read_gateway(const struct record_source *source, uint32_t number,
                         struct record_view *view)
{
    const char *name = object_name(engine_config(source->engine), OBJECT_GATEWAY, number);
    const struct register_field *field = status_block.fields;
    while (field->name && strcasecmp(field->name, name) != 0)
        field++;
    if (!field->name) {
        begin_record(view, "calc", CA_DOUBLE, "Always 1, since names need no map")->number = 1;
        return;
    }
    uint32_t bits = field->get(&(struct register_source){.engine = source->engine});
    if (field->type == REGISTER_FLOAT32) {
        show_number(view, CA_DOUBLE, float_from_bits(bits), field->name);
        view->value.precision = 3;
    } else {
        show_number(view, CA_LONG, field->type == REGISTER_UINT16 ? (uint16_t)bits : (int32_t)bits,
                    field->name);
    }
}

static void read_driver(const struct record_source *source, uint32_t number,
                        struct record_view *view)
{
    enum driver_state state = engine_driver(source->engine, number).state;
    show_state(view, "mbbi", &driver_menu, state, "The link to this driver");
    set_severity(view, ca_driver_severity(state));
}

static void read_value(const struct record_source *source, uint32_t number,
                       struct record_view *view)
{
    const struct channel *channel = engine_channel(source->engine, number);
    const struct channel_config *config = channel->config;
    struct ca_levels levels = CA_LEVELS_OF(config->limits);
    struct ca_value *value =
        begin_record(view, is_output(config) ? "ao" : "ai", CA_DOUBLE,
                     *config->description ? config->description : config->name);
    view->channel = config;
    view->deadband = config->limits->deadband;
    value->number = channel->value;
    value->alarm = ca_channel_alarm(channel->status, &levels);
    value->unix_time = channel->updated;
    value->unit = config->unit;
    value->precision = config->limits->precision;
    ca_set_alarm_limits(value->limits, &levels);
    struct value_range shown = display_range(config);
    struct value_range allowed = is_output(config) ? output_range(config) : shown;
    value->limits[CA_DISPLAY_LOW] = shown.low;
    value->limits[CA_DISPLAY_HIGH] = shown.high;
    value->limits[CA_CONTROL_LOW] = allowed.low;
    value->limits[CA_CONTROL_HIGH] = allowed.high;
}

static bool has_setpoint(const struct config *config, uint32_t number)
{
    return config_channel(config, number) && is_output(config_channel(config, number));
}

/* A client waits for the very number that it wrote, so no deadband applies. */
static void read_setpoint(const struct record_source *source, uint32_t number,
                          struct record_view *view)
{
    read_value(source, number, view);
    view->value.number = setpoint_of(source->states, engine_channel(source->engine, number));
    view->deadband = 0;
}

static void read_quality(const struct record_source *source, uint32_t number,
                         struct record_view *view)
{
    const struct channel *channel = engine_channel(source->engine, number);
    show_state(view, "mbbi", &quality_menu, status_quality(channel->status), "Quality");
    set_severity(view, channel_is_good(channel) ? CA_NO_ALARM : CA_INVALID);
    view->value.unix_time = channel->updated;
}

static void read_acquire(const struct record_source *source, uint32_t number,
                         struct record_view *view)
{
    show_state(view, "bo", &acquire_menu, engine_instrument(source->engine, number).requested,
               "Write 1 to measure");
}

static void read_busy(const struct record_source *source, uint32_t number, struct record_view *view)
{
    show_state(view, "bi", &busy_menu, engine_instrument(source->engine, number).requested,
               "A requested measurement has not ended");
}

/* A channel that has this name keeps it. */
static bool has_service(const struct config *config, uint32_t number)
{
    const struct instrument_config *instrument = config_instrument(config, number);
    char name[MAX_NAME + sizeof ".SERVICE"];
    return instrument && !config_find_channel(config, text_format(name, sizeof name, "%s.SERVICE",
                                                                  instrument->name));
}

static void read_service(const struct record_source *source, uint32_t number,
                         struct record_view *view)
{
    bool in_service =
        engine_has_in_service(source->engine, config_source(engine_config(source->engine), number));
    show_state(view, "mbbo", &service_menu, in_service ? OPERATION_ON : OPERATION_OFF,
               "In or out of service");
}

static const struct instrument_config *instrument_of(const struct record_source *source,
                                                     uint32_t number)
{
    return config_instrument(engine_config(source->engine), number);
}

static bool takes_pictures(const struct config *config, uint32_t number)
{
    return config_instrument(config, number) && config_instrument(config, number)->takes_image;
}

static bool is_fast(const struct config *config, uint32_t number)
{
    return config_instrument(config, number) && config_instrument(config, number)->fast_rate;
}

/* Data in which the analysis found nothing good is still data. */
static bool has_data(const struct channel *channel)
{
    enum quality quality = status_quality(channel->status);
    return quality == QUALITY_GOOD || quality == QUALITY_OUT_OF_RANGE ||
           quality == QUALITY_NO_SIGNAL;
}

/* The channel whose quality the instrument's array takes: one with data, if there is any. */
static const struct channel *status_channel_of(const struct record_source *source,
                                               const struct instrument_config *instrument)
{
    const struct channel_table *table = engine_channels(source->engine);
    const struct channel *channel = channels_get(table, instrument->channels[0].number);
    for (uint32_t i = 1; i < instrument->channel_count && !has_data(channel); i++)
        channel = channels_get(table, instrument->channels[i].number);
    return channel;
}

/* An array is empty and invalid until it is filled. */
static void begin_array(struct record_view *view, const struct channel *channel,
                        enum ca_base native, uint32_t capacity, const char *description)
{
    struct ca_value *value = begin_record(view, "waveform", native, description);
    value->count = 0;
    value->capacity = capacity;
    value->unit = "counts";
    value->unix_time = channel->updated;
    value->alarm =
        ca_quality_alarm(has_data(channel) ? QUALITY_WAITING : status_quality(channel->status));
}

static void fill_array(struct record_view *view, const struct channel *channel,
                       const void *elements, uint32_t count, nanos unix_time)
{
    bool old = clock_unix() - unix_time > channel->config->max_age;
    view->value.elements = elements;
    view->value.count = count;
    view->value.unix_time = unix_time;
    view->value.alarm = ca_quality_alarm(old ? QUALITY_STALE : QUALITY_GOOD);
}

/* A picture keeps the time that it was given, so a later correction of the wall clock is added
 * here. Whole seconds keep the result the same at each read. */
static nanos corrected_time(nanos unix_time, nanos measured)
{
    nanos step = timestamp_at(measured).unix_time - unix_time;
    return unix_time +
           (llabs(step) > MAX_CLOCK_CORRECTION ? llround(to_seconds(step)) * SECOND : 0);
}

static void read_image(const struct record_source *source, uint32_t number,
                       struct record_view *view)
{
    const struct instrument_config *camera = instrument_of(source, number);
    const struct channel *channel = status_channel_of(source, camera);
    uint32_t pixels = (uint32_t)camera->picture_rows * camera->picture_columns;
    begin_array(view, channel, CA_CHAR, pixels, "The latest picture, row by row");
    if (has_data(channel))
        view->image = engine_look_at_image(source->engine, number);
    view->value.limits[CA_DISPLAY_HIGH] = UINT8_MAX;
    if (view->image)
        fill_array(view, channel, view->image->pixels, (uint32_t)image_size(view->image),
                   corrected_time(view->image->unix_time,
                                  engine_instrument(source->engine, number).image_measured));
}

static void read_width(const struct record_source *source, uint32_t number,
                       struct record_view *view)
{
    show_number(view, CA_LONG, instrument_of(source, number)->picture_columns,
                "Pixels in a row of the picture");
}

static void read_height(const struct record_source *source, uint32_t number,
                        struct record_view *view)
{
    show_number(view, CA_LONG, instrument_of(source, number)->picture_rows, "Rows in the picture");
}

static void read_block(const struct record_source *source, uint32_t number,
                       struct record_view *view)
{
    const struct instrument_config *instrument = instrument_of(source, number);
    const struct channel *channel = status_channel_of(source, instrument);
    const struct fast_block *block = block_cache_latest(source->blocks, instrument);
    begin_array(view, channel, CA_SHORT, instrument->fast_rate / BLOCKS_PER_SECOND,
                "The samples of the latest burst");
    if (has_data(channel) && block->count) {
        fill_array(view, channel, block->samples, block->count, block->unix_start);
        if (block->over_range)
            view->value.alarm = ca_quality_alarm(QUALITY_OUT_OF_RANGE);
    }
    view->value.limits[CA_DISPLAY_LOW] = -INT16_MAX;
    view->value.limits[CA_DISPLAY_HIGH] = INT16_MAX;
}

static void read_interval(const struct record_source *source, uint32_t number,
                          struct record_view *view)
{
    const struct fast_block *block =
        block_cache_latest(source->blocks, instrument_of(source, number));
    show_number(view, CA_DOUBLE, block->count ? to_seconds(block->period) : NAN,
                "Between the samples of a burst");
    view->value.alarm = ca_quality_alarm(block->count ? QUALITY_GOOD : QUALITY_WAITING);
    view->value.unit = "s";
    view->value.precision = 9;
}

/* A name is tried in this order. */
const struct record_kind record_kinds[RECORD_KINDS + 1] = {
    {OBJECT_CHANNEL, "", NULL, read_value, RECORD_HAS_ALARMS | RECORD_IS_WATCHED},
    {OBJECT_INSTRUMENT, ":ACQUIRE", NULL, .read = read_acquire},
    {OBJECT_INSTRUMENT, ":SERVICE", has_service, .read = read_service},
    {OBJECT_CHANNEL, ":SP", has_setpoint, read_setpoint, RECORD_HAS_ALARMS},
    {OBJECT_CHANNEL, ":QUALITY", NULL, read_quality, RECORD_HAS_ALARMS},
    {OBJECT_INSTRUMENT, ":BUSY", NULL, .read = read_busy},
    {OBJECT_INSTRUMENT, ":IMAGE", takes_pictures, read_image,
     RECORD_HAS_ALARMS | RECORD_IS_ARRAY | RECORD_IS_PICTURE},
    {OBJECT_INSTRUMENT, ":WIDTH", takes_pictures, .read = read_width},
    {OBJECT_INSTRUMENT, ":HEIGHT", takes_pictures, .read = read_height},
    {OBJECT_INSTRUMENT, ":BLOCK", is_fast, read_block, RECORD_HAS_ALARMS | RECORD_IS_ARRAY},
    {OBJECT_INSTRUMENT, ":DT", is_fast, .read = read_interval},
    {OBJECT_DRIVER, ":STATE", NULL, read_driver, RECORD_HAS_ALARMS | RECORD_IS_WATCHED},
    {OBJECT_GATEWAY, "", NULL, .read = read_gateway},
    {0},
};

const struct record_kind *const value_record = &record_kinds[0];
const struct record_kind *const acquire_record = &record_kinds[1];
const struct record_kind *const service_record = &record_kinds[2];
const struct record_kind *const setpoint_record = &record_kinds[3];

bool record_exists(const struct config *config, struct record_id record)
{
    return !record.kind->exists || record.kind->exists(config, record.number);
}

void record_read(const struct record_source *source, struct record_id record,
                 struct record_view *view)
{
    struct record_state *state = record_state_of(source->states, record);
    record.kind->read(source, record.number, view);
    record_state_see_alarm(state, view->value.alarm);
    view->state = state;
}

uint32_t record_instrument(const struct config *config, struct record_id record)
{
    if (record.kind == value_record || record.kind == setpoint_record)
        return config_channel(config, record.number)->source->number;
    return record.kind == acquire_record ? record.number : NO_NUMBER;
}
