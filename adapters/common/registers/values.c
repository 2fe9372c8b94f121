#include "adapters/common/registers/values.h"

#include <float.h>
#include <math.h>

#include "proto/bytes.h"

const char *const value_type_names[] = {"float32", "int16", "int32", NULL};

static const double largest[] = {
    [VALUES_FLOAT32] = FLT_MAX, [VALUES_INT16] = INT16_MAX, [VALUES_INT32] = INT32_MAX};

bool value_type_holds(enum value_type type, double number)
{
    if (type == VALUES_FLOAT32)
        return fabs(number) <= largest[type];
    return number == floor(number) && number >= -largest[type] - 1 && number <= largest[type];
}

double value_when_bad(const struct value_format *format)
{
    if (format->bad_value.given)
        return format->bad_value.number;
    return format->type == VALUES_FLOAT32 ? NAN : -largest[format->type] - 1;
}

/* NaN if there is none, or it does not fit. The lowest integer is kept to say so. */
static double fitting_value(const struct value_format *format, const struct channel *channel)
{
    double value = channel->value;
    if (format->type != VALUES_FLOAT32 && channel->config)
        value = round(value * channel->config->limits->integer_scale);
    return fabs(value) <= largest[format->type] ? value : NAN;
}

uint32_t value_bits(const struct value_format *format, const struct channel *channel)
{
    double value = fitting_value(format, channel);
    if (isnan(value))
        value = value_when_bad(format); /* also gives the same NaN on every processor */
    return format->type == VALUES_FLOAT32 ? float_bits((float)value) : (uint32_t)(int32_t)value;
}

uint8_t value_status(const struct value_format *format, const struct channel *channel)
{
    bool misfit =
        status_quality(channel->status) == QUALITY_GOOD && isnan(fitting_value(format, channel));
    return misfit ? status_byte(QUALITY_OUT_OF_RANGE, ALARM_INVALID) : channel->status;
}
