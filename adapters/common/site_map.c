#include "adapters/common/site_map.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

const struct map_type_info map_types[MAP_TYPE_COUNT] = {
    [MAP_UINT8] = {"uint8", 1, false, 0, UINT8_MAX},
    [MAP_INT16] = {"int16", 2, false, INT16_MIN, INT16_MAX},
    [MAP_UINT16] = {"uint16", 2, false, 0, UINT16_MAX},
    [MAP_INT32] = {"int32", 4, false, INT32_MIN, INT32_MAX},
    [MAP_UINT32] = {"uint32", 4, false, 0, UINT32_MAX},
    [MAP_FLOAT32] = {"float32", 4, true, -FLT_MAX, FLT_MAX},
    [MAP_FLOAT64] = {"float64", 8, true, -DBL_MAX, DBL_MAX},
};

bool map_type_holds(enum map_type type, double number)
{
    const struct map_type_info *info = &map_types[type];
    return number >= info->min && number <= info->max &&
           (info->is_float || number == floor(number));
}

double map_type_bad_value(enum map_type type)
{
    const struct map_type_info *info = &map_types[type];
    return info->is_float ? NAN : info->min < 0 ? info->min : info->max;
}

/* The count would make an int16 negative. */
bool map_status_has_count(const struct map_field *field)
{
    return map_types[field->type].max >= UINT16_MAX;
}

double map_scale_value(const struct map_field *field, double value)
{
    const struct map_type_info *info = &map_types[field->type];
    double number = info->is_float ? value * field->scale : round(value * field->scale);
    if (!(number >= info->min && number <= info->max))
        return NAN;
    if (field->type == MAP_FLOAT32)
        number = (float)number;
    return number == field->bad_value || number == map_type_bad_value(field->type) ? NAN : number;
}

uint8_t map_status(const struct site_map *map, const struct channel *channel, uint32_t number)
{
    if (!channel_is_good(channel))
        return channel->status;
    for (const struct map_field *field = map_fields_of(map, number); field;
         field = field->next_of_channel)
        if (field->content == MAP_VALUE && isnan(map_scale_value(field, channel->value)))
            return status_byte(QUALITY_OUT_OF_RANGE, ALARM_INVALID);
    return channel->status;
}

uint64_t map_bits_of(enum map_type type, double number)
{
    uint64_t bits;
    if (type == MAP_FLOAT32)
        return float_bits((float)number);
    if (type != MAP_FLOAT64)
        return (uint64_t)(int64_t)number & UINT64_MAX >> (64 - 8 * map_types[type].bytes);
    memcpy(&bits, &number, sizeof bits);
    return bits;
}

double map_number_of(enum map_type type, uint64_t bits)
{
    const struct map_type_info *info = &map_types[type];
    double number = (double)bits;
    if (type == MAP_FLOAT32)
        return float_from_bits((uint32_t)bits);
    if (type != MAP_FLOAT64)
        return number > info->max ? number + 2 * info->min : number;
    memcpy(&number, &bits, sizeof number);
    return number;
}

struct register_source map_snapshot(const struct engine *engine)
{
    return (struct register_source){
        .engine = engine, .channels = engine_channels(engine), .now = clock_now()};
}

static double channel_number(const struct site_map *map, const struct map_field *field,
                             const struct register_source *snapshot)
{
    const struct channel *channel = channels_get(snapshot->channels, field->number);
    if (field->content == MAP_VALUE) {
        double number = map_scale_value(field, channel->value);
        return isnan(number) ? field->bad_value : number;
    }
    if (field->content == MAP_AGE) {
        nanos tenths = MIN(channel_age(channel, snapshot->now) / (SECOND / 10), UINT16_MAX);
        return MIN((double)tenths * field->scale, map_types[field->type].max);
    }
    uint8_t status = map_status(map, channel, field->number);
    if (field->content == MAP_OK)
        return status == STATUS_ALL_WELL;
    return map_status_has_count(field) ? (uint16_t)(channel->readings << 8 | status) : status;
}

static double register_number(const struct map_field *field, struct register_source *snapshot)
{
    snapshot->number = field->number;
    uint32_t bits = field->standard->get(snapshot);
    if (field->standard->type == REGISTER_FLOAT32)
        return float_from_bits(bits);
    return field->standard->type == REGISTER_UINT16 ? (uint16_t)bits : bits;
}

uint64_t map_field_bits(const struct site_map *map, const struct map_field *field,
                        struct register_source *snapshot)
{
    if (field->content == MAP_ACQUIRE)
        return map_bits_of(field->type,
                           engine_instrument(snapshot->engine, field->number).requested);
    return map_bits_of(field->type, field->content == MAP_REGISTER
                                        ? register_number(field, snapshot)
                                        : channel_number(map, field, snapshot));
}

/* The state folder stores this, so the wording may never change. */
void map_field_describe(const struct site_map *map, const struct map_field *field, char *text,
                        size_t size)
{
    text_append(text, size, "%s", map_types[field->type].name);
    if (field->scale != 1)
        text_append(text, size, " times %.15g", field->scale);
    if (map->bus == MAP_MODBUS)
        text_append(text, size, " at register %u", field->address);
    else
        text_append(text, size, " at byte %u of frame 0x%0*X", field->byte,
                    field->address & MAP_EXTENDED_ID ? 8 : 3, field->address & ~MAP_EXTENDED_ID);
}

bool map_locate(const struct site_map *map, uint32_t channel, char *text, size_t size)
{
    static const char *const labels[] = {
        [MAP_VALUE] = "value", [MAP_STATUS] = "status", [MAP_OK] = "ok", [MAP_AGE] = "age"};
    const struct map_field *first = map_fields_of(map, channel);
    for (const struct map_field *field = first; field; field = field->next_of_channel) {
        text_append(text, size, "; %s as ", labels[field->content]);
        map_field_describe(map, field, text, size);
    }
    return first;
}
