/* What an instrument has to say, on its way into the channel table. */
#include "gateway/engine/private.h"

bool publish_readings(struct instrument *instrument, const struct step *step, nanos measured)
{
    struct channel_table *table = instrument->engine->channels;
    const struct instrument_config *config = instrument->config;
    instrument->cause = step->cause;
    instrument->missed = false;
    channels_publish(table, config->as_source, step->readings, measured);
    bool good = true;
    for (uint32_t i = 0; i < config->channel_count; i++)
        good &= channel_is_good(channels_get(table, config->channels[i].number));
    return good;
}

void publish_quality(struct instrument *instrument, enum quality quality)
{
    channels_mark(instrument->engine->channels, instrument->config->as_source, quality);
}

void publish_missed(struct instrument *instrument)
{
    instrument->missed = true;
    channels_turn_stale(instrument->engine->channels, instrument->config->as_source);
}

/* The outputs are a voltmeter's last channel. It is good only if the head was there just before. */
void publish_outputs(struct engine *engine, struct place place)
{
    struct reading held = {engine->switches.drivers[place.driver].held[place.device], QUALITY_GOOD};
    FOR_INSTRUMENTS (instrument, engine) {
        const struct instrument_config *config = instrument->config;
        if (!config->has_outputs || !same_place(config->place, place))
            continue;
        const struct channel_config *outputs = &config->channels[config->channel_count - 1];
        if (channel_is_good(engine_channel(engine, outputs->number)))
            channels_publish_one(engine->channels, outputs, held, clock_now());
    }
}

enum quality expired_reading_quality(void *context, const struct source_config *source)
{
    struct engine *engine = context;
    bool stopped = engine->switches.stopped && source->period != NEVER;
    engine->counts.stale_readings += !stopped;
    return stopped ? QUALITY_STOPPED : QUALITY_STALE;
}
