#include "gateway/engine/measuring/lineup.h"

#include <stdlib.h>

#include "gateway/engine/measuring/cycle.h"

/* Each has an entry for every instrument number, and at most one of the two is set. */
struct tables {
    struct acquisition **acquisitions;
    struct cycle **cycles;
    uint32_t span;
};

struct lineup {
    const struct services *services;
    struct tables now;
};

/* Cycles go first throughout, since they wait for instruments. */

static void for_each(const struct tables *tables, void (*of_cycle)(struct cycle *),
                     void (*of_acquisition)(struct acquisition *))
{
    for (uint32_t i = 0; i < tables->span; i++)
        if (tables->cycles[i])
            of_cycle(tables->cycles[i]);
    for (uint32_t i = 0; i < tables->span; i++)
        if (tables->acquisitions[i])
            of_acquisition(tables->acquisitions[i]);
}

static void free_tables(struct tables *tables)
{
    for_each(tables, cycle_free, acquisition_free);
    free(tables->acquisitions);
    free(tables->cycles);
}

static struct requests *requests_of(const struct tables *tables, uint32_t number)
{
    return tables->cycles[number] ? cycle_requests(tables->cycles[number])
                                  : acquisition_requests(tables->acquisitions[number]);
}

/* Moves what had the number `was` into the lineup, if it can go on as `config`. */
static bool carry_over(struct lineup *lineup, const struct instrument_config *config,
                       struct tables *earlier, uint32_t was)
{
    struct tables *now = &lineup->now;
    if (!(config->cycle ? cycle_reconfigure(earlier->cycles[was], config, now->acquisitions)
                        : acquisition_reconfigure(earlier->acquisitions[was], config)))
        return false;
    now->cycles[config->number] = earlier->cycles[was];
    now->acquisitions[config->number] = earlier->acquisitions[was];
    earlier->cycles[was] = NULL;
    earlier->acquisitions[was] = NULL;
    return true;
}

static void add_new(struct lineup *lineup, const struct instrument_config *config)
{
    struct tables *now = &lineup->now;
    if (config->cycle)
        now->cycles[config->number] = cycle_new(lineup->services, config, now->acquisitions);
    else
        now->acquisitions[config->number] = acquisition_new(lineup->services, config);
}

void lineup_reconfigure(struct lineup *lineup, const struct config *old)
{
    const struct config *config = lineup->services->config;
    struct tables earlier = lineup->now;
    lineup->now =
        (struct tables){xcalloc(config->instrument_span, sizeof(void *)),
                        xcalloc(config->instrument_span, sizeof(void *)), config->instrument_span};
    FOR_INSTRUMENTS (each, config) {
        const struct instrument_config *before =
            old ? config_find_instrument(old, each->name) : NULL;
        bool has_forerunner = before && !before->cycle == !each->cycle;
        if (has_forerunner && carry_over(lineup, each, &earlier, before->number))
            continue;
        add_new(lineup, each);
        if (has_forerunner)
            requests_hand_over(requests_of(&earlier, before->number),
                               requests_of(&lineup->now, each->number));
    }
    free_tables(&earlier);
}

struct lineup *lineup_new(const struct services *services)
{
    struct lineup *lineup = NEW(struct lineup);
    lineup->services = services;
    lineup_reconfigure(lineup, NULL);
    return lineup;
}

void lineup_free(struct lineup *lineup)
{
    free_tables(&lineup->now);
    free(lineup);
}

void lineup_review(struct lineup *lineup)
{
    for_each(&lineup->now, cycle_review, acquisition_review);
}

void lineup_review_driver(struct lineup *lineup, uint16_t driver)
{
    FOR_INSTRUMENTS (each, lineup->services->config)
        if (!each->cycle && (each->place.driver == driver || each->source.driver == driver))
            acquisition_review(lineup->now.acquisitions[each->number]);
}

void lineup_follow_run(struct lineup *lineup)
{
    for_each(&lineup->now, cycle_follow_run, acquisition_follow_run);
}

void lineup_close(struct lineup *lineup)
{
    for_each(&lineup->now, cycle_close, acquisition_close);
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
    const struct tables *now = &lineup->now;
    requests_add(requests_of(now, number), asked, waiter);
    if (now->cycles[number])
        cycle_review(now->cycles[number]);
    else
        acquisition_review(now->acquisitions[number]);
}

struct instrument_status lineup_status(const struct lineup *lineup, uint32_t number)
{
    const struct tables *now = &lineup->now;
    return now->cycles[number] ? cycle_status(now->cycles[number])
                               : acquisition_status(now->acquisitions[number]);
}

void lineup_look_at_image(struct lineup *lineup, uint32_t number)
{
    if (lineup->now.acquisitions[number])
        acquisition_look_at_image(lineup->now.acquisitions[number]);
}
