/* How long it takes until an instrument is read again, and from that its default max_age. A healthy
 * reading must never turn stale, so each estimate here errs on the long side. */
#include <stdlib.h>

#include "gateway/config/relay_groups.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"

/* On one core of a small box. */
#define ANALYSIS_PER_PIXEL_NS 60
/* Two relays must both be connected and idle before a step on both begins. */
#define MEETING_TIME (25 * MILLISECOND)
/* A measurement may be taken twice more, with up to this much waiting in all. */
#define RETAKE_WAITS (600 * MILLISECOND)
#define BUSIEST_SHARE 0.95

/* What competes with a cycle's steps for one relay. */
struct rivals {
    nanos round; /* if each of them got in once */
    double load;
};

struct estimate {
    struct config *config;
    nanos analysis;                    /* of one picture from each periodic camera */
    struct rivals rivals[MAX_DRIVERS]; /* by the number of the relay's first driver */
    nanos *rounds;                     /* by instrument: its longest wait between two readings */
};

static uint32_t relay_of(const struct config *config, uint16_t driver)
{
    return config->drivers[driver]->relay->drivers[0]->number;
}

static nanos analysis_time(const struct instrument_config *instrument)
{
    return (nanos)instrument->picture_rows * instrument->picture_columns * ANALYSIS_PER_PIXEL_NS;
}

static bool needs_two_drivers(const struct instrument_config *instrument)
{
    return instrument->place.driver != instrument->source.driver;
}

static bool is_periodic(const struct instrument_config *instrument)
{
    return instrument->period != NEVER && !instrument->cycle;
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
        relay_groups_join(&groups, each->place.driver, each->source.driver);
        is_linked[each->place.driver] = is_linked[each->source.driver] = true;
    }
    FOR_INSTRUMENTS (each, config)
        if (is_periodic(each) && is_linked[each->place.driver])
            one_by_one[groups.of_driver[each->place.driver]] +=
                each->duration + (needs_two_drivers(each) ? MEETING_TIME : 0);
    for (size_t i = 0; i < config->relay_count; i++) {
        struct relay_config *relay = config->relays[i];
        relay->cycle = MAX(relay->cycle, one_by_one[groups.of_driver[relay->drivers[0]->number]]);
    }
}

/* Cycles. */

static nanos time_alone(const struct config *config, const struct cycle_config *cycle)
{
    nanos total = 0, powering = 0;
    for (uint32_t i = 0; i < cycle->step_count; i++) {
        const struct instrument_config *step = cycle->steps[i];
        total +=
            step->duration + analysis_time(step) + (needs_two_drivers(step) ? MEETING_TIME : 0);
        if (config->drivers[step->place.driver]->power_is_cycled)
            powering = POWER_UP_TIME;
    }
    return total + powering;
}

/* A cycle has one step in the queue at a time. */
static struct rivals as_rival(const struct instrument_config *instrument)
{
    struct rivals rival = {instrument->cycle ? 0 : instrument->duration, 0};
    for (uint32_t i = 0; instrument->cycle && i < instrument->cycle->step_count; i++)
        rival.round = MAX(rival.round, instrument->cycle->steps[i]->duration);
    if (instrument->period != NEVER)
        rival.load =
            (double)instrument->duration / (double)MAX(instrument->period, instrument->duration);
    return instrument->period == NEVER ? (struct rivals){0} : rival;
}

static void find_relays(const struct config *config, const struct instrument_config *instrument,
                        bool uses[MAX_DRIVERS])
{
    uses[relay_of(config, instrument->place.driver)] = true;
    uses[relay_of(config, instrument->source.driver)] = true;
    for (uint16_t driver = 0; instrument->cycle && driver < config->driver_span; driver++)
        if (instrument->cycle->uses_driver[driver])
            uses[relay_of(config, driver)] = true;
}

static void add_rival(struct estimate *estimate, const struct instrument_config *instrument)
{
    bool uses[MAX_DRIVERS] = {0};
    struct rivals rival = as_rival(instrument);
    find_relays(estimate->config, instrument, uses);
    for (uint32_t relay = 0; relay < estimate->config->driver_span; relay++) {
        estimate->rivals[relay].round += uses[relay] ? rival.round : 0;
        estimate->rivals[relay].load += uses[relay] ? rival.load : 0;
    }
}

/* All its rivals may get in before each step, unless their periods keep them from it. */
static nanos time_among_rivals(const struct estimate *estimate,
                               const struct instrument_config *cycle)
{
    bool uses[MAX_DRIVERS] = {0};
    struct rivals own = as_rival(cycle), others = {0};
    find_relays(estimate->config, cycle, uses);
    for (uint32_t relay = 0; relay < estimate->config->driver_span; relay++) {
        if (!uses[relay])
            continue;
        others.round = MAX(others.round, estimate->rivals[relay].round - own.round);
        others.load = MAX(others.load, estimate->rivals[relay].load - own.load);
    }
    double waiting = (double)others.round * cycle->cycle->step_count;
    if (others.load < BUSIEST_SHARE)
        waiting = MIN(waiting, (double)(cycle->duration + others.round) / (1 - others.load) -
                                   (double)cycle->duration);
    return cycle->duration + (nanos)MIN(waiting, YEAR_SECONDS * 1e9);
}

static void estimate_cycle(struct loader *loader, struct estimate *estimate,
                           const struct instrument_config *cycle)
{
    nanos time = time_among_rivals(estimate, cycle);
    for (uint32_t i = 0; i < cycle->cycle->step_count; i++) {
        nanos *round = &estimate->rounds[cycle->cycle->steps[i]->number];
        *round = MAX(*round, time);
    }
    if (cycle->period > 0 && cycle->period < cycle->duration)
        diag_warning(loader->diag, section_line(cycle->section, "period"),
                     "cycle %s takes about %.3g s, which is longer than its period; lengthen that",
                     cycle->name, to_seconds(cycle->duration));
}

/* Instruments. */

static nanos default_max_age(const struct estimate *estimate,
                             const struct instrument_config *instrument)
{
    const struct config *config = estimate->config;
    if (instrument->period == NEVER)
        return NEVER;
    nanos round = MAX(instrument->driver->relay->cycle,
                      config->drivers[instrument->source.driver]->relay->cycle);
    round = MAX(round, estimate->rounds[instrument->number]);
    if (instrument->takes_image)
        round = MAX(round, estimate->analysis);
    nanos retakes = instrument->fast_rate ? 0 : 2 * instrument->duration + RETAKE_WAITS;
    return instrument->period + MAX(2 * instrument->period, retakes) + 2 * round;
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

void load_max_ages(struct loader *loader)
{
    struct config *config = loader->config;
    struct estimate estimate = {.config = config,
                                .rounds = xcalloc(config->instrument_span, sizeof(nanos))};
    lengthen_linked_relays(config);
    FOR_INSTRUMENTS (each, config) {
        if (each->cycle)
            config->instruments[each->number]->duration = time_alone(config, each->cycle);
        if (!each->in_a_cycle)
            add_rival(&estimate, each);
        estimate.analysis += is_periodic(each) ? analysis_time(each) : 0;
    }
    FOR_INSTRUMENTS (each, config)
        if (each->cycle)
            estimate_cycle(loader, &estimate, each);
    FOR_INSTRUMENTS (each, config)
        set_max_ages(loader, &estimate, each);
    free(estimate.rounds);
}
