#include "gateway/channels/channel.h"

#include <float.h>
#include <math.h>

#include "gateway/channels/curve.h"
#include "gateway/config/source.h"
#include "proto/bytes.h"

struct timestamp timestamp_at(nanos monotonic)
{
    return (struct timestamp){monotonic, clock_unix() - (clock_now() - monotonic)};
}

nanos time_after(nanos last, nanos unix_time)
{
    if (unix_time > last)
        return MAX(unix_time, last + MICROSECOND);
    return last - clock_unix() > MAX_CLOCK_CORRECTION ? unix_time : last + MICROSECOND;
}

/* Comparisons with a limit of NaN are false. */
static enum alarm alarm_for(const struct channel_config *config, double value, enum alarm before)
{
    const struct channel_limits *limits = config->limits;
    double slack = limits->hysteresis;
    if (value > limits->alarm_high)
        return ALARM_HIGH;
    if (value < limits->alarm_low)
        return ALARM_LOW;
    if (before == ALARM_HIGH && value > limits->alarm_high - slack)
        return ALARM_HIGH;
    if (before == ALARM_LOW && value < limits->alarm_low + slack)
        return ALARM_LOW;
    if (value > limits->warn_high)
        return ALARM_WARN_HIGH;
    if (value < limits->warn_low)
        return ALARM_WARN_LOW;
    if ((before == ALARM_HIGH || before == ALARM_WARN_HIGH) && value > limits->warn_high - slack)
        return ALARM_WARN_HIGH;
    if ((before == ALARM_LOW || before == ALARM_WARN_LOW) && value < limits->warn_low + slack)
        return ALARM_WARN_LOW;
    return ALARM_NONE;
}

static nanos life_of(const struct channel *channel)
{
    const struct channel_config *config = channel->config;
    return config->has_default_max_age && channel->measured < channel->reloaded
               ? MIN(config->max_age, channel->max_age_before)
               : config->max_age;
}

static void judge_good_value(struct channel *channel)
{
    nanos life = life_of(channel);
    channel->last_alarm = (uint8_t)alarm_for(channel->config, channel->value, channel->last_alarm);
    channel->status = status_byte(QUALITY_GOOD, channel->last_alarm);
    channel->expires = life == NEVER ? NEVER : channel->measured + life;
}

void channel_mark(struct channel *channel, enum quality quality)
{
    channel->status = status_byte(quality, ALARM_INVALID);
    channel->expires = NEVER;
    channel->outside_table &= quality == QUALITY_OUT_OF_RANGE;
    if (!channel->config->hold_last)
        channel->value = NAN;
}

void channel_measure(struct channel *channel, struct reading reading, struct timestamp measured)
{
    const struct channel_config *config = channel->config;
    channel->outside_table = false;
    if (reading.quality != QUALITY_GOOD) {
        channel_mark(channel, reading.quality ? reading.quality : QUALITY_NO_SIGNAL);
        return;
    }
    double curved = config->curve ? curve_apply(config->curve, reading.value) : reading.value;
    double value = curved * config->scale + config->offset;
    /* The buses carry a float, so a larger value would arrive as a good infinity. */
    if (!(fabs(value) <= FLT_MAX)) {
        channel->outside_table = isnan(curved) && isfinite(reading.value);
        channel_mark(channel, QUALITY_OUT_OF_RANGE);
        return;
    }
    bool overtaken = measured.monotonic < channel->measured;
    channel->value = value;
    channel->unix_time = overtaken ? channel->unix_time + MICROSECOND : measured.unix_time;
    channel->measured = measured.monotonic;
    judge_good_value(channel);
}

/* Takes over a reading of an earlier configuration, if it has the same calibration. */
static void adopt(struct channel *channel, const struct channel *old)
{
    const struct channel_config *config = channel->config;
    bool same_meaning = config->calibration == old->config->calibration;
    if (same_meaning)
        *channel = *old;
    channel->config = config;
    channel->readings = old->readings;
    /* A measurement of this very moment began before the reload too. */
    channel->reloaded = MAX(clock_now(), old->measured + 1);
    channel->max_age_before = life_of(old);
    if (!same_meaning)
        return;
    if (channel_is_good(old))
        judge_good_value(channel);
    else
        channel_mark(channel, status_quality(old->status));
}

struct channel channel_begin(const struct channel_config *config, const struct channel *old,
                             nanos unix_now)
{
    struct channel channel = {.config = config, .value = NAN, .updated = unix_now};
    channel_mark(&channel, QUALITY_WAITING);
    if (!old)
        return channel;
    channel.last_alarm = old->last_alarm;
    if (old->config->source->fingerprint == config->source->fingerprint)
        adopt(&channel, old);
    channel.updated =
        channel.status == old->status ? old->updated : time_after(old->updated, unix_now);
    return channel;
}

nanos channel_age(const struct channel *channel, nanos now)
{
    return channel->measured ? now - channel->measured : NEVER;
}
