/* What a configuration will ask of each relay, from the jobs that its instruments would send. */
#include <stdlib.h>

#include "gateway/loader/lateness.h"
#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "gateway/lwdaq/instruments/guard.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "proto/bytes.h"

/* A burst's requests and small replies, its settling time, and slack to make up for a late start.
 */
enum { BURST_OVERHEAD_BYTES = 480 };
#define BURST_MIN_OVERHEAD (1300 * MICROSECOND)
#define BURST_SLACK (1300 * MICROSECOND)

/* Sums over the periodic instruments of one driver. */
struct driver_load {
    bool has_period_0; /* a period of 0 takes all the time that is left */
    nanos overlapping, blocking;
    double overlapping_load, blocking_load;
    uint32_t fast, slow;
};

static uint32_t planned_rate(const struct relay_config *relay)
{
    return relay->simulated ? relay->link_rate : assumed_link_rate(relay);
}

/* The fast channels of one relay share each block in equal windows. */
static void plan_burst(struct instrument_config *instrument, uint32_t index, uint32_t sharers,
                       struct diag *diag)
{
    const struct relay_config *relay = instrument->driver->relay;
    uint32_t rate = planned_rate(relay), whole = instrument->fast_rate / BLOCKS_PER_SECOND;
    nanos window = BLOCK_TIME / sharers;
    nanos overhead = MAX(transfer_time(BURST_OVERHEAD_BYTES, rate), BURST_MIN_OVERHEAD) +
                     relay->round_trip + BURST_SLACK;
    if (instrument->sequence == SEQUENCE_MAKERS)
        overhead += WAKING_TIME - SETTLING_TIME;
    nanos sample = sampling_period(SECOND / instrument->fast_rate) + transfer_time(2, rate);
    /* A sample is taken at the start of its period, so a lone one needs no whole period. */
    nanos fitting = window > overhead ? MAX((window - overhead) / sample, 1) : 0;
    instrument->fast_count = (uint32_t)MIN(fitting, whole);
    instrument->fast_offset = window * index;
    if (!instrument->fast_count)
        diag_error(diag, instrument->section->line,
                   "not one sample fits in a block, with %u waveforms on this relay at its "
                   "link_rate; move some to other relays",
                   sharers);
}

static void plan_bursts(struct loader *loader)
{
    const struct config *config = loader->config;
    uint32_t sharers[MAX_DRIVERS] = {0}, placed[MAX_DRIVERS] = {0};
    for (uint32_t i = 0; i < config->fast_count; i++)
        sharers[config->fast[i]->driver->relay->drivers[0]->number]++;
    for (uint32_t i = 0; i < config->fast_count; i++) {
        uint32_t relay = config->fast[i]->driver->relay->drivers[0]->number;
        plan_burst(config->fast[i], placed[relay]++, sharers[relay], loader->diag);
    }
}

/* Of its first step. A `flash` of 0 is the configured one. */
static struct job_cost cost_with_flash(const struct instrument_config *instrument, nanos flash,
                                       unsigned *gaps)
{
    struct step step = {.config = instrument,
                        .settings = instrument->settings,
                        .state = xcalloc(1, instrument->type->state_size),
                        .device = {.place = instrument->place, .awake = true}, /* for a waveform */
                        .light_source.place = instrument->light_source};
    for (size_t i = 0; i < instrument->flash_count; i++)
        ((struct flash_state *)step.state)[i].ticks = (uint32_t)(flash / TICK_NS);
    guard_dry_run(&step);
    struct job_cost cost = jobs_cost(&step.jobs, planned_rate(instrument->driver->relay));
    cost.total += instrument->driver->relay->round_trip;
    *gaps = 0;
    for (size_t i = 0; i < step.jobs.count; i++)
        *gaps += job_can_overlap(&step.jobs.jobs[i]) || job_is_watched(&step.jobs.jobs[i]);
    jobs_free(&step.jobs);
    free(step.state);
    return cost;
}

/* Also sets its duration. */
static struct link_use cost_of(struct instrument_config *instrument)
{
    struct link_use use = {0};
    struct job_cost cost = cost_with_flash(instrument, 0, &use.gaps);
    instrument->duration = cost.total;
    use.blocking = cost.blocking;
    if (instrument->flash && instrument->flash->adjust) {
        nanos longest = cost_with_flash(instrument, instrument->flash->max_time, &use.gaps).total;
        use.longer_flash = MAX(longest - cost.total, 0);
    }
    return use;
}

static void add_to(struct driver_load *load, const struct instrument_config *instrument,
                   struct job_cost cost)
{
    load->overlapping += cost.total - cost.blocking;
    load->blocking += cost.blocking;
    ++*(instrument->fast_rate ? &load->fast : &load->slow);
    load->has_period_0 |= instrument->period == 0;
    if (instrument->period > 0) {
        load->overlapping_load += (double)(cost.total - cost.blocking) / (double)instrument->period;
        load->blocking_load += (double)cost.blocking / (double)instrument->period;
    }
}

static void add_instrument(struct loader *loader, struct instrument_config *instrument,
                           struct link_use *use, struct driver_load *loads)
{
    *use = cost_of(instrument);
    struct job_cost cost = {instrument->duration, use->blocking};
    if (instrument->period == NEVER || !instrument->in_service)
        return;
    add_to(&loads[instrument->place.driver], instrument, cost);
    /* A source's driver is held until the picture is taken, but its link carries little. */
    if (instrument->light_source.driver != instrument->place.driver)
        add_to(&loads[instrument->light_source.driver], instrument,
               (struct job_cost){cost.total, 0});
}

/* The drivers of a crate work side by side, and take turns at the link. */
static void sum_up_relay(struct loader *loader, struct relay_config *relay,
                         const struct driver_load *loads)
{
    struct driver_load sum = {0};
    double busiest = 0;
    for (size_t i = 0; i < relay->driver_count; i++) {
        const struct driver_load *driver = &loads[relay->drivers[i]->number];
        sum.overlapping = MAX(sum.overlapping, driver->overlapping);
        sum.blocking += driver->blocking;
        sum.blocking_load += driver->blocking_load;
        sum.fast += driver->fast;
        sum.slow += driver->slow;
        sum.has_period_0 |= driver->has_period_0;
        busiest = MAX(busiest, driver->overlapping_load + driver->blocking_load);
    }
    relay->round_time = sum.overlapping + sum.blocking + RECONNECT_TIME;
    relay->load = MAX(busiest, sum.blocking_load);

    unsigned line = relay->drivers[0]->section->line;
    if (sum.fast && sum.slow)
        diag_warning(loader->diag, line,
                     "driver %s: its other instruments will cost waveform blocks; give waveforms a "
                     "relay of their own, or the others period = manual",
                     relay->name);
    else if (relay->load > 1 && !sum.fast)
        diag_warning(loader->diag, line,
                     "driver %s: the periods cannot fit, as they need %.0f%% of its time; lengthen "
                     "them, or expect a reading about every %.3g s",
                     relay->name, 100 * relay->load, to_seconds(relay->round_time));
    if (sum.has_period_0)
        relay->load = MAX(relay->load, 1);
}

/* With `overlap`, a run lasts as long as the round of its slowest relay. */
static nanos overlapped_time(const struct config *config, const struct source_config *cycle,
                             const struct link_use *uses)
{
    nanos off_link[MAX_DRIVERS] = {0}, on_link[MAX_DRIVERS] = {0}, longest = 0;
    for (uint32_t i = 0; i < cycle->step_count; i++) {
        const struct instrument_config *step = cycle->steps[i]->instrument;
        nanos blocking = uses[step->number].blocking;
        on_link[step->driver->relay->drivers[0]->number] += blocking;
        off_link[step->place.driver] += step->duration - blocking;
        if (needs_two_drivers(step))
            off_link[step->light_source.driver] += step->duration + MEETING_TIME;
    }
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            longest =
                MAX(longest, off_link[i] + on_link[config->drivers[i]->relay->drivers[0]->number]);
    return longest;
}

void load_forecast(struct loader *loader)
{
    struct config *config = loader->config;
    struct driver_load loads[MAX_DRIVERS] = {0};
    plan_bursts(loader);
    if (loader->diag->errors)
        return;
    struct link_use *uses = xcalloc(config->instrument_span, sizeof *uses);
    for (uint32_t i = 0; i < config->instrument_span; i++)
        if (config->instruments[i])
            add_instrument(loader, config->instruments[i], &uses[i], loads);
    for (size_t i = 0; i < config->relay_count; i++)
        sum_up_relay(loader, config->relays[i], loads);
    for (struct cycle_config *cycle = loader->cycles; cycle; cycle = cycle->next)
        cycle->duration = cycle->overlap ? overlapped_time(config, cycle->source, uses) : 0;
    load_lateness(loader, uses);
    free(uses);
    load_max_ages(loader);
}
