#include "gateway/channels/channel.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "gateway/channels/curve.h"
#include "gateway/config/source.h"
#include "proto/bytes.h"
#include "proto/names.h"

/* So that a time fits in 32 bits. Differences are right for up to 497 days. */
#define DELAY_TICK (20 * MILLISECOND)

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

static bool on_same_side(enum alarm a, enum alarm b)
{
    return a != ALARM_NONE && b != ALARM_NONE && alarm_is_low(a) == alarm_is_low(b);
}

static bool delay_has_passed(const struct channel *channel, uint32_t since, uint32_t tick)
{
    nanos delay = channel->config->limits->alarm_delay;
    return !delay || (int32_t)(tick - since) * DELAY_TICK >= delay;
}

/* The alarm for the channel's value, which dates from `time`. Only a rise in severity waits. An
 * alarm that still waits shows as a warning, once that has had its own delay. */
static enum alarm delayed_alarm(struct channel *channel, nanos time)
{
    const struct channel_limits *limits = channel->config->limits;
    enum alarm shown = channel->last_alarm;
    enum alarm alarm = alarm_for(channel->config, channel->value, shown);
    uint32_t tick = (uint32_t)(time / DELAY_TICK);
    if (!on_same_side(alarm, channel->undelayed_alarm))
        channel->beyond_since = tick;
    if (alarm != channel->undelayed_alarm)
        channel->beyond_alarm_since = tick;
    channel->undelayed_alarm = (uint8_t)alarm;
    if (alarm == ALARM_NONE || alarm == shown ||
        delay_has_passed(channel, channel->beyond_alarm_since, tick))
        return alarm;
    bool low = alarm_is_low(alarm);
    if (isnan(low ? limits->warn_low : limits->warn_high) ||
        !(on_same_side(alarm, shown) || delay_has_passed(channel, channel->beyond_since, tick)))
        return ALARM_NONE;
    return low ? ALARM_WARN_LOW : ALARM_WARN_HIGH;
}

static nanos life_of(const struct channel *channel)
{
    const struct channel_config *config = channel->config;
    return config->has_default_max_age && channel->measured < channel->reloaded
               ? MIN(config->max_age, channel->max_age_before)
               : config->max_age;
}

static void judge_good_value(struct channel *channel, nanos time)
{
    nanos life = life_of(channel);
    channel->last_alarm = (uint8_t)delayed_alarm(channel, time);
    channel->status = status_byte(QUALITY_GOOD, channel->last_alarm);
    channel->expires = life == NEVER ? NEVER : channel->measured + life;
}

void channel_mark(struct channel *channel, enum quality quality)
{
    if (quality != status_quality(channel->status))
        channel->cause = CAUSE_NONE;
    /* A fault does not restart the delay, or a loose wire could hide an alarm. A stop does. */
    if (quality == QUALITY_STOPPED)
        channel->undelayed_alarm = ALARM_NONE;
    channel->status = status_byte(quality, ALARM_INVALID);
    channel->expires = NEVER;
    if (!channel->config->hold_last)
        channel->value = NAN;
}

void channel_measure(struct channel *channel, struct reading reading, struct timestamp measured)
{
    channel_compute(channel, reading, measured, measured.monotonic);
}

void channel_compute(struct channel *channel, struct reading reading, struct timestamp measured,
                     nanos newest)
{
    const struct channel_config *config = channel->config;
    channel->cause = CAUSE_NONE;
    if (reading.quality != QUALITY_GOOD) {
        channel_mark(channel, reading.quality ? reading.quality : QUALITY_NO_SIGNAL);
        return;
    }
    double curved = config->curve ? curve_apply(config->curve, reading.value) : reading.value;
    double value = curved * config->scale + config->offset;
    /* The buses carry a float, so a larger value would arrive as a good infinity. */
    if (!(fabs(value) <= FLT_MAX)) {
        channel_mark(channel, QUALITY_OUT_OF_RANGE);
        if (isnan(curved) && isfinite(reading.value))
            channel->cause = CAUSE_OUTSIDE_TABLE;
        return;
    }
    bool overtaken = measured.monotonic < channel->measured;
    channel->value = value;
    channel->unix_time = overtaken ? channel->unix_time + MICROSECOND : measured.unix_time;
    channel->measured = measured.monotonic;
    judge_good_value(channel, newest);
}

uint64_t channel_calibration(const struct channel_config *config)
{
    const double linear[] = {config->scale, config->offset};
    return hash_bytes(config->curve ? config->curve->hash : HASH_START, linear, sizeof linear);
}

bool channel_settings_equal(const struct channel_config *a, const struct channel_config *b)
{
    if (!a || !b)
        return a == b;
    return strcmp(a->name, b->name) == 0 && strcmp(a->unit, b->unit) == 0 &&
           strcmp(a->description, b->description) == 0 &&
           channel_calibration(a) == channel_calibration(b) &&
           channel_limits_equal(a->limits, b->limits);
}

/* Takes over a reading of an earlier configuration, if it has the same calibration. */
static void adopt(struct channel *channel, const struct channel *old)
{
    const struct channel_config *config = channel->config;
    bool same_meaning = channel_calibration(config) == channel_calibration(old->config);
    if (same_meaning)
        *channel = *old;
    channel->config = config;
    channel->readings = old->readings;
    /* A measurement of this very moment began before the reload too. */
    channel->reloaded = MAX(clock_now(), old->measured + 1);
    channel->max_age_before = life_of(old);
    if (!same_meaning)
        return;
    if (!channel_thresholds_equal(config->limits, old->config->limits))
        channel->undelayed_alarm = ALARM_NONE;
    if (!channel_is_good(old))
        channel_mark(channel, status_quality(old->status));
    else if (!config->source->computed || !config->limits->alarm_delay) /* see channel_compute */
        judge_good_value(channel, channel->measured);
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
