#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/engine/private.h"
#include "proto/bytes.h"

#define LOG_LINE_COST (200 * MILLISECOND)
enum { LOG_BURST = 100 };

struct loop *engine_loop(const struct engine *engine)
{
    return engine->loop;
}

const struct config *engine_config(const struct engine *engine)
{
    return engine->config;
}

const struct channel_table *engine_channels(const struct engine *engine)
{
    channels_expire(engine->channels, clock_now());
    return engine->channels;
}

const struct channel *engine_channel(const struct engine *engine, uint32_t number)
{
    return channels_get(engine_channels(engine), number);
}

struct feed *engine_subscribe(struct engine *engine, const struct feed_options *options)
{
    return feed_new(engine->channels, options);
}

uint16_t engine_health(const struct engine *engine)
{
    const struct config *config = engine->config;
    unsigned health = (engine->switches.stopped ? 0 : HEALTH_RUNNING) |
                      channels_health(engine_channels(engine)) |
                      (clock_is_set() ? 0 : HEALTH_CLOCK_NOT_SET);
    for (uint16_t i = 0; i < config->driver_span; i++) {
        if (config->drivers[i] && config->drivers[i]->relay->simulated)
            health |= HEALTH_SIMULATED;
        if (relays_status(engine->relays, i).state == DRIVER_DOWN)
            health |= HEALTH_LINK_DOWN;
    }
    return (uint16_t)health;
}

uint32_t engine_heartbeat(const struct engine *engine)
{
    return (uint32_t)((clock_now() - engine->started) / SECOND);
}

struct driver_status engine_driver(const struct engine *engine, uint32_t number)
{
    if (!config_driver(engine->config, number))
        return (struct driver_status){.state = DRIVER_NONE, .cause = ""};
    struct card_status card = relays_status(engine->relays, (uint16_t)number);
    return (struct driver_status){.state = card.state,
                                  .cause = card.cause,
                                  .switched_off = engine->switches.drivers[number].power_off,
                                  .relay_version = card.relay_version,
                                  .hardware_id = card.hardware_id,
                                  .hardware_version = card.hardware_version,
                                  .firmware = card.firmware};
}

static const char *cause_of(const struct instrument *instrument)
{
    const struct engine *engine = instrument->engine;
    const struct instrument_config *config = instrument->config;
    const char *cause = "";
    if (instrument_obstacle(instrument, &cause) != QUALITY_GOOD)
        return cause;
    for (uint32_t i = 0; i < config->channel_count; i++) {
        enum quality quality =
            status_quality(engine_channel(engine, config->channels[i].number)->status);
        const char *driver_cause = relays_status(engine->relays, config->place.driver).cause;
        if (quality == QUALITY_STOPPED)
            return "periodic acquisition was stopped";
        if (quality == QUALITY_WAITING || quality == QUALITY_LINK_DOWN)
            return *driver_cause ? driver_cause : "not measured yet";
        if (quality == QUALITY_STALE && instrument->missed)
            return "the measurement that was asked for did not take place";
        if (quality == QUALITY_STALE)
            return *driver_cause ? driver_cause : "no new reading came within max_age";
        if (quality != QUALITY_GOOD)
            return instrument->cause ? instrument->cause : "the scaled value is too large";
    }
    return cause;
}

const char *engine_source_cause(const struct engine *engine, const struct source_config *source)
{
    return cause_of(&engine->instruments[source->instrument->number]);
}

struct instrument_status engine_instrument(const struct engine *engine, uint32_t number)
{
    if (!config_instrument(engine->config, number))
        return (struct instrument_status){.cause = ""};
    const struct instrument *instrument = &engine->instruments[number];
    return (struct instrument_status){.requested =
                                          instrument->waiting.anyone || instrument->served.anyone,
                                      .cause = cause_of(instrument),
                                      .image = instrument->image};
}

void engine_observe(struct engine *engine, struct observer *observer)
{
    TAILQ_INSERT_TAIL(&engine->observers, observer, entry);
}

void engine_unobserve(struct engine *engine, struct observer *observer)
{
    TAILQ_REMOVE(&engine->observers, observer, entry);
}

const struct bus *engine_buses(const struct engine *engine, size_t *count)
{
    *count = engine->bus_count;
    return engine->buses;
}

bool engine_may_log(struct engine *engine, struct log_budget *budget)
{
    nanos now = clock_now();
    if (budget->spent_until <= now)
        budget->told = false;
    if (budget->spent_until < now + LOG_BURST * LOG_LINE_COST) {
        budget->spent_until = MAX(budget->spent_until, now) + LOG_LINE_COST;
        return true;
    }
    if (!budget->told)
        log_warning("too many %s to log each; some are only counted",
                    budget == &engine->status_budget ? "changes of status" : "operations");
    budget->told = true;
    engine->counts.quiet_log_lines++;
    return false;
}
