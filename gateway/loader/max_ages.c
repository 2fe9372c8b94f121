/* How long it takes until an instrument is read again, and from that its default max_age. A healthy
 * reading must never turn stale, so each estimate here errs on the long side. */
#include <stdlib.h>

#include "gateway/config/relay_groups.h"
#include "gateway/loader/lateness.h"
#include "proto/bytes.h"

/* On one core of a small box. */
#define ANALYSIS_PER_PIXEL_NS 60
/* A LWDAQ client's turn that is not yet logged as holding measurements up. */
#define CLIENT_TURN (3 * SECOND)
/* A measurement may be taken twice more, with up to this much waiting in all. */
#define RETAKE_WAITS (600 * MILLISECOND)
/* For a run's lines to reach the disk. */
#define WRITING_TIME (5 * SECOND)
#define BUSIEST_SHARE 0.95

/* What competes with a cycle's steps for one relay. */
struct competition {
    nanos round; /* if each of them got in once */
    double load;
};

struct estimate {
    struct config *config;
    nanos analysis;                              /* of one picture from each periodic camera */
    struct competition competition[MAX_DRIVERS]; /* by the number of the relay's first driver */
    nanos *rounds; /* by instrument: its longest wait between two readings */
};

static uint32_t relay_of(const struct config *config, uint16_t driver)
{
    return config->drivers[driver]->relay->drivers[0]->number;
}

static nanos analysis_time(const struct instrument_config *instrument)
{
    return (nanos)instrument->picture_rows * instrument->picture_columns * ANALYSIS_PER_PIXEL_NS;
}

static bool is_periodic(const struct instrument_config *instrument)
{
    return instrument->period != NEVER;
}

/* A driver waits idle for the other one that its next step needs, which may wait for a third. So
 * where cameras are lit from other drivers, the whole group may work one step at a time. */
static void lengthen_linked_relays(struct config *config)
{
    struct relay_groups groups = relay_groups_of(config);
    nanos one_by_one[MAX_DRIVERS] = {0};
    bool is_linked[MAX_DRIVERS] = {0};
    FOR_INSTRUMENTS (each, config) {
        if (!is_periodic(each) || !needs_two_drivers(each))
            continue;
        relay_groups_join(&groups, each->place.driver, each->light_source.driver);
        is_linked[each->place.driver] = is_linked[each->light_source.driver] = true;
    }
    FOR_INSTRUMENTS (each, config)
        if (is_periodic(each) && is_linked[each->place.driver])
            one_by_one[groups.of_driver[each->place.driver]] +=
                each->duration + (needs_two_drivers(each) ? MEETING_TIME : 0);
    for (size_t i = 0; i < config->relay_count; i++) {
        struct relay_config *relay = config->relays[i];
        relay->round_time =
            MAX(relay->round_time, one_by_one[groups.of_driver[relay->drivers[0]->number]]);
    }
}

/* Cycles. */

/* With `overlap`, the forecast has left the time of the steps in `duration`. */
static nanos time_alone(const struct config *config, const struct cycle_config *cycle)
{
    nanos total = 0, powering = 0;
    for (uint32_t i = 0; i < cycle->source->step_count; i++) {
        const struct instrument_config *step = cycle->source->steps[i]->instrument;
        total +=
            step->duration + analysis_time(step) + (needs_two_drivers(step) ? MEETING_TIME : 0);
        if (config->drivers[step->place.driver]->power_is_cycled)
            powering = POWER_UP_TIME;
    }
    return (cycle->overlap ? cycle->duration : total) + powering;
}

/* Periodic work on some relays: an instrument, or a cycle. One without `overlap` queues one step at
 * a time, and so lets others in after each. */
struct periodic_work {
    struct competition demand;
    bool uses_relay[MAX_DRIVERS];
};

static struct competition demand_of(nanos longest_step, nanos duration, nanos period)
{
    if (period == NEVER)
        return (struct competition){0};
    return (struct competition){longest_step, (double)duration / (double)MAX(period, duration)};
}

static struct periodic_work work_of_instrument(const struct config *config,
                                               const struct instrument_config *instrument)
{
    struct periodic_work work = {
        .demand = demand_of(instrument->duration, instrument->duration, instrument->period)};
    work.uses_relay[relay_of(config, instrument->place.driver)] = true;
    work.uses_relay[relay_of(config, instrument->light_source.driver)] = true;
    return work;
}

static struct periodic_work work_of_cycle(const struct config *config,
                                          const struct cycle_config *cycle)
{
    nanos longest_step = 0;
    for (uint32_t i = 0; i < cycle->source->step_count; i++)
        longest_step = MAX(longest_step, cycle->source->steps[i]->instrument->duration);
    struct periodic_work work = {.demand =
                                     demand_of(cycle->overlap ? cycle->duration : longest_step,
                                               cycle->duration, cycle->source->period)};
    for (uint16_t driver = 0; driver < config->driver_span; driver++)
        if (cycle->uses_driver[driver])
            work.uses_relay[relay_of(config, driver)] = true;
    return work;
}

static void add_work(struct estimate *estimate, struct periodic_work work)
{
    for (uint32_t relay = 0; relay < estimate->config->driver_span; relay++) {
        estimate->competition[relay].round += work.uses_relay[relay] ? work.demand.round : 0;
        estimate->competition[relay].load += work.uses_relay[relay] ? work.demand.load : 0;
    }
}

/* The run may wait until it is overdue. Then all other work may get in before each step, and as
 * much again, unless its periods keep it from that. */
static nanos time_among_others(const struct estimate *estimate, const struct cycle_config *cycle)
{
    struct periodic_work own = work_of_cycle(estimate->config, cycle);
    struct competition others = {0};
    for (uint32_t relay = 0; relay < estimate->config->driver_span; relay++) {
        if (!own.uses_relay[relay])
            continue;
        others.round = MAX(others.round, estimate->competition[relay].round - own.demand.round);
        others.load = MAX(others.load, estimate->competition[relay].load - own.demand.load);
    }
    nanos until_overdue = 0;
    for (uint32_t i = 0; i < cycle->source->step_count && others.round; i++)
        until_overdue = MAX(until_overdue, cycle->source->steps[i]->instrument->overdue_after);
    double waiting = (double)until_overdue + 2 * (double)others.round * cycle->source->step_count;
    if (others.load < BUSIEST_SHARE)
        waiting = MIN(waiting, (double)(cycle->duration + others.round) / (1 - others.load) -
                                   (double)cycle->duration);
    return cycle->duration + (nanos)MIN(waiting, YEAR_SECONDS * 1e9);
}

static void estimate_cycle(struct loader *loader, struct estimate *estimate,
                           const struct cycle_config *cycle)
{
    const struct source_config *source = cycle->source;
    /* Its steps on other relays are no reason for one to count as overdue. */
    for (uint32_t i = 0; i < source->step_count && source->period < cycle->duration; i++) {
        struct instrument_config *step = estimate->config->instruments[source->steps[i]->number];
        step->overdue_after = MAX(step->overdue_after, 2 * cycle->duration);
    }
    nanos time = time_among_others(estimate, cycle);
    /* The next run waits for the slowest driver. */
    for (uint32_t i = 0; i < source->step_count && cycle->overlap; i++)
        time = MAX(time, source->steps[i]->instrument->lateness);
    for (uint32_t i = 0; i < source->step_count; i++) {
        nanos *round = &estimate->rounds[source->steps[i]->number];
        *round = MAX(*round, time);
    }
    if (source->period > 0 && source->period < cycle->duration)
        diag_warning(loader->diag, section_line(source->section, "period"),
                     "cycle %s takes about %.3g s, which is longer than its period; lengthen that",
                     source->name, to_seconds(cycle->duration));
}

/* Instruments. */

/* A client that has stalled should show in the channels before it is closed. */
static nanos client_turn(const struct relay_config *relay)
{
    return relay->listen.length ? MIN(CLIENT_TURN, relay->client_timeout / 3) : 0;
}

static nanos default_max_age(const struct estimate *estimate,
                             const struct instrument_config *instrument)
{
    const struct config *config = estimate->config;
    if (instrument->period == NEVER)
        return NEVER;
    nanos wait =
        MAX(instrument->lateness + instrument->duration, estimate->rounds[instrument->number]);
    if (instrument->takes_image)
        wait = MAX(wait, estimate->analysis);
    nanos extra = instrument->fast_rate ? 0 : 2 * instrument->duration + RETAKE_WAITS;
    nanos turn = MAX(client_turn(instrument->driver->relay),
                     client_turn(config->drivers[instrument->light_source.driver]->relay));
    /* Clients may take half of a relay's time. */
    if (turn && !instrument->fast_rate)
        extra = MAX(extra, turn + 2 * wait);
    return instrument->period + MAX(2 * instrument->period, extra) + 2 * wait;
}

static void set_max_ages(struct loader *loader, const struct estimate *estimate,
                         const struct instrument_config *instrument)
{
    bool too_short = false;
    for (uint32_t i = 0; i < instrument->channel_count; i++) {
        nanos *max_age = &instrument->channels[i].max_age;
        if (!*max_age)
            *max_age = default_max_age(estimate, instrument);
        too_short |=
            instrument->period != NEVER &&
            *max_age <= MAX(instrument->period, instrument->duration) + instrument->duration;
    }
    if (too_short)
        diag_warning(loader->diag, section_line(instrument->section, "max_age"),
                     "instrument %s: max_age is shorter than the time between readings, so they "
                     "will turn stale; lengthen it",
                     instrument->name);
}

/* A run is complete once its slowest step has been read, and its lines have been written. */
static void set_max_ages_of_cycle(const struct estimate *estimate,
                                  const struct source_config *cycle)
{
    nanos longest = 0;
    if (cycle->period == NEVER || !cycle->channel_count)
        return;
    for (uint32_t i = 0; i < cycle->step_count; i++) {
        const struct instrument_config *step = cycle->steps[i]->instrument;
        /* A quicker cycle may have given the step its period. */
        longest =
            MAX(longest, default_max_age(estimate, step) + 3 * (cycle->period - step->period));
    }
    for (uint32_t i = 0; i < cycle->channel_count; i++)
        if (!cycle->channels[i].max_age)
            cycle->channels[i].max_age = longest + WRITING_TIME;
}

void load_max_ages(struct loader *loader)
{
    struct config *config = loader->config;
    for (uint32_t number = 0; number < config->channel_span; number++)
        if (config->channels[number])
            config->channels[number]->has_default_max_age = !config->channels[number]->max_age;
    struct estimate estimate = {.config = config,
                                .rounds = xcalloc(config->instrument_span, sizeof(nanos))};
    lengthen_linked_relays(config);
    FOR_INSTRUMENTS (each, config) {
        if (!each->in_a_cycle)
            add_work(&estimate, work_of_instrument(config, each));
        estimate.analysis += is_periodic(each) ? analysis_time(each) : 0;
    }
    for (struct cycle_config *cycle = loader->cycles; cycle; cycle = cycle->next) {
        cycle->duration = time_alone(config, cycle);
        add_work(&estimate, work_of_cycle(config, cycle));
    }
    for (const struct cycle_config *cycle = loader->cycles; cycle; cycle = cycle->next)
        estimate_cycle(loader, &estimate, cycle);
    FOR_INSTRUMENTS (each, config)
        set_max_ages(loader, &estimate, each);
    for (const struct cycle_config *cycle = loader->cycles; cycle; cycle = cycle->next)
        set_max_ages_of_cycle(&estimate, cycle->source);
    free(estimate.rounds);
    /* A source that needs no relay has no reason to be late. */
    for (uint32_t number = 0; number < config->channel_span; number++) {
        struct channel_config *channel = config->channels[number];
        if (channel && !channel->max_age)
            channel->max_age =
                channel->source->period == NEVER ? NEVER : 3 * channel->source->period + SECOND;
    }
}
