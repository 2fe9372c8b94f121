#include "gateway/channels/channels.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

static const struct channel unused = {.value = NAN, .status = STATUS_UNUSED};

static bool is_in_alarm(uint8_t status)
{
    return status_alarm(status) == ALARM_LOW || status_alarm(status) == ALARM_HIGH;
}

static bool is_good(uint8_t status)
{
    return status_quality(status) == QUALITY_GOOD;
}

static void set_status(struct channel_table *table, struct channel *channel, uint8_t status)
{
    table->not_good += (uint32_t)(is_good(channel->status) - is_good(status));
    table->in_alarm += (uint32_t)(is_in_alarm(status) - is_in_alarm(channel->status));
    channel->status = status;
    if (!is_good(status) && !channel->config->hold_last)
        channel->value = NAN;
}

/* Comparisons with a limit of NaN are false. */
static enum alarm alarm_for(const struct channel_config *config, double value, enum alarm before)
{
    if (value > config->alarm_high)
        return ALARM_HIGH;
    if (value < config->alarm_low)
        return ALARM_LOW;
    if (before == ALARM_HIGH && value > config->alarm_high - config->hysteresis)
        return ALARM_HIGH;
    if (before == ALARM_LOW && value < config->alarm_low + config->hysteresis)
        return ALARM_LOW;
    return ALARM_NONE;
}

void channels_init(struct channel_table *table, const struct config *config)
{
    *table = (struct channel_table){.span = config->channel_span};
    table->channels = xcalloc(table->span, sizeof *table->channels);
    for (uint32_t i = 0; i < table->span; i++) {
        table->channels[i] = unused;
        if (!config->channels[i])
            continue;
        table->channels[i].config = config->channels[i];
        table->channels[i].status = status_byte(QUALITY_WAITING, ALARM_INVALID);
        table->not_good++;
    }
}

void channels_free(struct channel_table *table)
{
    free(table->channels);
}

const struct channel *channels_get(const struct channel_table *table, uint32_t number)
{
    return number < table->span ? &table->channels[number] : &unused;
}

void channels_store(struct channel_table *table, uint32_t number, double raw, enum quality quality,
                    nanos measured, nanos unix_time)
{
    struct channel *channel = &table->channels[number];
    double value = raw * channel->config->scale + channel->config->offset;
    /* The buses carry a float, so a larger value would arrive as a good infinity. */
    if (quality == QUALITY_GOOD && !(fabs(value) <= FLT_MAX))
        quality = QUALITY_OUT_OF_RANGE;
    channel->readings++;
    if (quality == QUALITY_GOOD) {
        channel->value = value;
        channel->measured = measured;
        channel->unix_time = unix_time;
    }
    set_status(
        table, channel,
        status_byte(quality, alarm_for(channel->config, value, status_alarm(channel->status))));
}

bool channels_mark(struct channel_table *table, uint32_t number, enum quality quality)
{
    struct channel *channel = &table->channels[number];
    bool changed = status_quality(channel->status) != quality;
    set_status(table, channel, status_byte(quality, ALARM_INVALID));
    return changed;
}

void channels_adopt(struct channel_table *table, uint32_t number, const struct channel *old)
{
    struct channel *channel = &table->channels[number];
    const struct channel_config *config = channel->config;
    channel->readings = old->readings;
    if (config->scale != old->config->scale || config->offset != old->config->offset)
        return;
    channel->value = old->value;
    channel->measured = old->measured;
    channel->unix_time = old->unix_time;
    set_status(table, channel,
               status_byte(status_quality(old->status),
                           alarm_for(config, old->value, status_alarm(old->status))));
}

nanos channel_age(const struct channel *channel, nanos now)
{
    return channel->measured ? now - channel->measured : NEVER;
}

nanos channel_expiry(const struct channel *channel)
{
    if (!is_good(channel->status) || channel->config->max_age == NEVER)
        return NEVER;
    return channel->measured + channel->config->max_age;
}
