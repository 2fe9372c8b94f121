#include "gateway/engine/lineup.h"

#include <stdlib.h>

#include "gateway/engine/acquisition.h"

struct lineup {
    const struct services *services;
    struct acquisition **acquisitions; /* by number, with NULL gaps */
};

static struct acquisition **empty_table(const struct config *config)
{
    return xcalloc(config->instrument_span, sizeof(struct acquisition *));
}

static void free_table(struct acquisition **table, const struct config *config)
{
    for (uint32_t i = 0; i < config->instrument_span; i++)
        if (table[i])
            acquisition_free(table[i]);
    free(table);
}

struct lineup *lineup_new(const struct services *services)
{
    struct lineup *lineup = NEW(struct lineup);
    *lineup = (struct lineup){services, empty_table(services->config)};
    FOR_INSTRUMENTS (each, services->config)
        lineup->acquisitions[each->number] = acquisition_new(services, each);
    return lineup;
}

void lineup_free(struct lineup *lineup)
{
    free_table(lineup->acquisitions, lineup->services->config);
    free(lineup);
}

/* Takes `*earlier` if it can go on, and otherwise its requests. */
static struct acquisition *successor_of(struct acquisition **earlier,
                                        const struct services *services,
                                        const struct instrument_config *config)
{
    struct acquisition *acquisition = *earlier;
    if (acquisition_reconfigure(acquisition, config)) {
        *earlier = NULL;
        return acquisition;
    }
    acquisition = acquisition_new(services, config);
    requests_hand_over(acquisition_requests(*earlier), acquisition_requests(acquisition));
    return acquisition;
}

void lineup_reconfigure(struct lineup *lineup, const struct config *old)
{
    const struct services *services = lineup->services;
    struct acquisition **earlier = lineup->acquisitions;
    lineup->acquisitions = empty_table(services->config);
    FOR_INSTRUMENTS (each, services->config) {
        const struct instrument_config *before = config_find_instrument(old, each->name);
        lineup->acquisitions[each->number] =
            before ? successor_of(&earlier[before->number], services, each)
                   : acquisition_new(services, each);
    }
    free_table(earlier, old);
}

void lineup_review(struct lineup *lineup)
{
    FOR_INSTRUMENTS (each, lineup->services->config)
        acquisition_review(lineup->acquisitions[each->number]);
}

void lineup_review_driver(struct lineup *lineup, uint16_t driver)
{
    FOR_INSTRUMENTS (each, lineup->services->config)
        if (each->place.driver == driver || each->source.driver == driver)
            acquisition_review(lineup->acquisitions[each->number]);
}

void lineup_follow_run(struct lineup *lineup)
{
    FOR_INSTRUMENTS (each, lineup->services->config)
        acquisition_follow_run(lineup->acquisitions[each->number]);
}

void lineup_close(struct lineup *lineup)
{
    FOR_INSTRUMENTS (each, lineup->services->config) {
        requests_refuse(acquisition_requests(lineup->acquisitions[each->number]), PAUSE_CAUSE);
        channels_mark(lineup->services->channels, each->as_source, QUALITY_STOPPED);
    }
}

void lineup_settle_driver(struct lineup *lineup, uint16_t driver)
{
    FOR_INSTRUMENTS (each, lineup->services->config) {
        if (each->place.driver == driver)
            relays_settle(lineup->services->relays, each->place);
        if (each->source.driver == driver)
            relays_settle(lineup->services->relays, each->source);
    }
}

/* An output's channel is good only if the head was there just before. */
void lineup_show_outputs(struct lineup *lineup, struct place place)
{
    const struct services *services = lineup->services;
    struct held_outputs held = services->switches->drivers[place.driver].held[place.device];
    nanos now = clock_now();
    channels_expire(services->channels, now);
    FOR_INSTRUMENTS (each, services->config) {
        if (!each->has_outputs || !same_place(each->place, place))
            continue;
        for (const struct channel_config *channel = each->channels;
             channel < each->channels + each->channel_count; channel++)
            if (channel->output &&
                channel_is_good(channels_get(services->channels, channel->number)))
                channels_publish_one(
                    services->channels, channel,
                    (struct reading){held_value(held, channel->output), QUALITY_GOOD}, now);
    }
}

void lineup_request(struct lineup *lineup, uint32_t number, unsigned asked, struct waiter *waiter)
{
    requests_add(acquisition_requests(lineup->acquisitions[number]), asked, waiter);
    acquisition_review(lineup->acquisitions[number]);
}

struct instrument_status lineup_status(const struct lineup *lineup, uint32_t number)
{
    return acquisition_status(lineup->acquisitions[number]);
}

void lineup_look_at_image(struct lineup *lineup, uint32_t number)
{
    acquisition_look_at_image(lineup->acquisitions[number]);
}
