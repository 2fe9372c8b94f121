/* Readings and qualities on their way into the channel table, to the observers and the log. */
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/engine/private.h"
#include "proto/bytes.h"

#define SWEEP_INTERVAL (20 * MILLISECOND)

/* The others have a line of their own, from the driver or the operation that caused them. */
static bool is_own_fault(uint8_t status)
{
    enum quality quality = status_quality(status);
    return status != STATUS_ALL_WELL && quality != QUALITY_WAITING &&
           quality != QUALITY_LINK_DOWN && quality != QUALITY_STOPPED;
}

static void log_status(struct instrument *instrument, const struct channel *channel,
                       uint32_t others)
{
    const struct channel_config *config = channel->config;
    char name[MAX_NAME + 32];
    text_format(name, sizeof name, others ? "%s and %u more" : "%s", config->name, others);
    if (channel->status == STATUS_ALL_WELL)
        log_info("channel %s: good again", name);
    else if (status_quality(channel->status) == QUALITY_GOOD)
        log_warning("channel %s: %s alarm at %g %s", name,
                    alarm_name(status_alarm(channel->status)), channel->value, config->unit);
    else
        log_warning("channel %s: %s: %s", name, quality_name(status_quality(channel->status)),
                    engine_instrument(instrument->engine, instrument->config->number).cause);
}

/* One line for the channels of an instrument that have changed to the same status. */
static void log_changes(struct instrument *instrument, uint8_t *before)
{
    struct engine *engine = instrument->engine;
    const struct channel *channels = engine_channel(engine, instrument->config->first_channel);
    uint32_t count = instrument->config->channel_count;
    for (uint32_t i = 0; i < count && engine->options.serve; i++) {
        uint8_t status = channels[i].status;
        if (status == before[i] ||
            !(is_own_fault(status) || (status == STATUS_ALL_WELL && is_own_fault(before[i]))))
            continue;
        uint32_t others = 0;
        for (uint32_t j = i + 1; j < count; j++) {
            if (channels[j].status == status && before[j] != status) {
                before[j] = status;
                others++;
            }
        }
        if (engine_may_log(engine, &engine->status_log))
            log_status(instrument, &channels[i], others);
    }
}

static void remember_statuses(const struct instrument *instrument, uint8_t *statuses)
{
    for (uint32_t i = 0; i < instrument->config->channel_count; i++)
        statuses[i] =
            engine_channel(instrument->engine, instrument->config->first_channel + i)->status;
}

static void notify(struct instrument *instrument)
{
    NOTIFY(instrument->engine, channels_changed, instrument->config->first_channel,
           instrument->config->channel_count);
}

bool publish_readings(struct instrument *instrument, const struct step *step)
{
    struct engine *engine = instrument->engine;
    const struct instrument_config *config = instrument->config;
    nanos now = clock_now(), unix_time = clock_unix();
    uint8_t before[MAX_INSTRUMENT_CHANNELS] = {0};
    bool good = true;
    remember_statuses(instrument, before);
    for (uint32_t i = 0; i < config->channel_count; i++) {
        const struct reading *reading = &step->readings[i];
        const struct channel *channel = engine_channel(engine, config->first_channel + i);
        channels_store(&engine->channels, config->first_channel + i, reading->value,
                       reading->quality ? reading->quality : QUALITY_NO_SIGNAL, now, unix_time);
        good &= status_quality(channel->status) == QUALITY_GOOD;
        /* A single `acquire` prints its readings at the end, however long the others took. */
        if (engine->options.serve)
            timer_no_later_than(engine->stale_timer, channel_expiry(channel));
    }
    instrument->cause = step->cause;
    instrument->missed = false;
    log_changes(instrument, before);
    notify(instrument);
    return good;
}

void publish_quality(struct instrument *instrument, enum quality quality)
{
    bool changed = false;
    for (uint32_t i = 0; i < instrument->config->channel_count; i++)
        changed |= channels_mark(&instrument->engine->channels,
                                 instrument->config->first_channel + i, quality);
    if (changed)
        notify(instrument);
}

void publish_missed(struct instrument *instrument)
{
    uint8_t before[MAX_INSTRUMENT_CHANNELS] = {0};
    remember_statuses(instrument, before);
    for (uint32_t i = 0; i < instrument->config->channel_count; i++)
        if (status_quality(before[i]) == QUALITY_GOOD)
            channels_mark(&instrument->engine->channels, instrument->config->first_channel + i,
                          QUALITY_STALE);
    instrument->missed = true;
    log_changes(instrument, before);
    notify(instrument);
}

/* The outputs are a voltmeter's last channel. It is good only if the head was there just before. */
void publish_outputs(struct engine *engine, struct place place)
{
    FOR_INSTRUMENTS (instrument, engine) {
        const struct instrument_config *config = instrument->config;
        uint32_t number = config->first_channel + config->channel_count - 1;
        const struct channel *channel = engine_channel(engine, number);
        if (!config->has_outputs || !same_place(config->place, place) ||
            status_quality(channel->status) != QUALITY_GOOD)
            continue;
        channels_store(&engine->channels, number,
                       engine->switches.drivers[place.driver].held[place.device], QUALITY_GOOD,
                       clock_now(), clock_unix());
        NOTIFY(engine, channels_changed, number, 1);
    }
}

/* Returns when the next of its channels turns stale. */
static nanos expire_channels(struct instrument *instrument, nanos now)
{
    struct engine *engine = instrument->engine;
    const struct instrument_config *config = instrument->config;
    bool stopped = engine->switches.stopped && config->period != NEVER, changed = false;
    uint8_t before[MAX_INSTRUMENT_CHANNELS] = {0};
    nanos next = NEVER;
    remember_statuses(instrument, before);
    for (uint32_t number = config->first_channel;
         number < config->first_channel + config->channel_count; number++) {
        nanos expiry = channel_expiry(engine_channel(engine, number));
        if (expiry > now) {
            next = MIN(next, expiry);
            continue;
        }
        changed |=
            channels_mark(&engine->channels, number, stopped ? QUALITY_STOPPED : QUALITY_STALE);
        engine->counts.stale_readings += !stopped;
    }
    if (changed) {
        log_changes(instrument, before);
        notify(instrument);
    }
    return next;
}

/* Runs only when the oldest reading may have expired, which in good health is every few periods. */
void sweep_stale_channels(void *context)
{
    struct engine *engine = context;
    nanos now = clock_now(), next = NEVER;
    FOR_INSTRUMENTS (instrument, engine) {
        nanos expiry = expire_channels(instrument, now);
        next = MIN(next, expiry);
    }
    timer_at(engine->stale_timer, MAX(next, now + SWEEP_INTERVAL));
}
