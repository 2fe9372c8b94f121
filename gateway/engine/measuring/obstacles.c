#include "gateway/engine/measuring/obstacles.h"

static struct obstacle obstacle_at(const struct services *services, struct place place)
{
    if (services->switches->drivers[place.driver].power_off)
        return (struct obstacle){QUALITY_STOPPED, "device power was switched off"};
    if (switches_socket_is_off(services->switches, place))
        return (struct obstacle){QUALITY_STOPPED, "the socket's repeater was switched off"};
    struct driver_report driver = relays_status(services->relays, place.driver);
    return driver.failed ? (struct obstacle){QUALITY_LINK_DOWN, driver.cause}
                         : (struct obstacle){QUALITY_GOOD, ""};
}

struct obstacle obstacle_of(const struct services *services,
                            const struct instrument_config *instrument)
{
    struct obstacle own = obstacle_at(services, instrument->place);
    if (own.quality == QUALITY_GOOD && may_have_outputs(instrument) &&
        relays_status(services->relays, instrument->place.driver).has_rival)
        return (struct obstacle){QUALITY_STOPPED, RIVAL_CAUSE};
    return own.quality != QUALITY_GOOD ? own : obstacle_at(services, instrument->source);
}

struct outcome obstacle_outcome(struct obstacle obstacle)
{
    return (struct outcome){.code = obstacle.quality == QUALITY_LINK_DOWN ? RESULT_LINK_DOWN
                                                                          : RESULT_NOT_GOOD,
                            .cause = obstacle.cause};
}

bool instrument_is_paused(const struct services *services,
                          const struct instrument_config *instrument)
{
    return services->paused[instrument->place.driver] ||
           services->paused[instrument->source.driver];
}

static const char *explain(const struct channel *channel, const char *driver_cause,
                           const struct last_measurement *last)
{
    switch (status_quality(channel->status)) {
    case QUALITY_STOPPED:
        return "periodic acquisition was stopped";
    case QUALITY_WAITING:
    case QUALITY_LINK_DOWN:
        if (*driver_cause)
            return driver_cause;
        return channel->readings ? "not measured since it was interrupted" : "not measured yet";
    case QUALITY_STALE:
        if (last->missed)
            return "the measurement that was asked for did not take place";
        return *driver_cause ? driver_cause : "no new reading came within max_age";
    default:
        return last->cause;
    }
}

const char *instrument_cause(const struct services *services,
                             const struct instrument_config *instrument,
                             const struct last_measurement *last)
{
    struct obstacle obstacle = obstacle_of(services, instrument);
    for (uint32_t i = 0; i < instrument->channel_count && obstacle.quality == QUALITY_GOOD; i++) {
        const struct channel *channel =
            channels_get(services->channels, instrument->channels[i].number);
        if (channel_is_good(channel))
            continue;
        const char *cause =
            explain(channel, relays_status(services->relays, instrument->place.driver).cause, last);
        return cause && !channel->outside_table
                   ? cause
                   : channels_cause(services->channels, instrument->as_source);
    }
    return obstacle.cause;
}
