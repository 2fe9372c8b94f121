/* This is the usual response-time analysis for fixed priorities. An instrument waits for one step
 * that has begun, for each instrument with its own period once, and for those with shorter periods
 * as often as they come due meanwhile. Each estimate errs on the long side. */
#include "gateway/loader/lateness.h"

#include <math.h>
#include <stdlib.h>

#include "gateway/config/relay_groups.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "proto/bytes.h"

/* The share of a link that instruments with `link_priority` may take. */
#define MAX_PRIORITY_LOAD 0.5
/* Longer than this, a step's time on the link is taken to be in one piece. */
#define LONG_BLOCKING (100 * MILLISECOND)
#define MIN_SPARE_SHARE 0.1
/* Whoever writes `period = 0` for a quick instrument does not expect a longer gap. */
#define LONG_WAIT (5 * SECOND)

/* A periodic instrument. */
struct periodic {
    struct instrument_config *config;
    struct link_use use;
    nanos duration;
    nanos period; /* as it counts for priority */
    uint16_t driver, light_driver;
    const struct relay_config *relay, *light_relay;
};

struct site {
    struct periodic *all; /* the shortest period first */
    size_t count;
    struct relay_groups groups;
    bool is_linked[MAX_DRIVERS];      /* it works with another driver for some camera */
    nanos longest_hold[MAX_DRIVERS];  /* of its crate's link, at one time */
    nanos longest_step[MAX_DRIVERS];  /* that needs it */
    nanos linked_period[MAX_DRIVERS]; /* by group: the shortest of such a camera */
    nanos linked_step[MAX_DRIVERS];   /* by group: the longest on such a driver */
};

/* A driver waits idle for the other one that its next camera needs, which may wait for a third. */
enum linking {
    NEVER_WAITS,     /* as is usual */
    WAITS_FOR_OTHER, /* the worst for a period that is shorter than those of such cameras */
    WAITS_FOR_GROUP, /* the worst for the rest: the linked drivers work one step at a time */
};

enum outlook { USUAL, WORST, WORST_WITH_OVERDUE };

/* The work that one driver's instruments wait for. Times are in nanoseconds. */
struct view {
    const struct site *site;
    const struct driver_config *driver;
    enum linking linking;
    double hold, all_holds; /* by the other drivers of its crate: the longest, and the sum */
    double step;            /* the longest that may have begun */
    struct work {
        double once, load;
    } all, all_without_gaps;
    bool has_period_0;
};

static int compare_periods(const void *one, const void *other)
{
    const struct periodic *a = one, *b = other;
    if (a->period != b->period)
        return a->period < b->period ? -1 : 1;
    return a->config->number < b->config->number ? -1 : 1;
}

static nanos hold_of(const struct periodic *each)
{
    bool in_one_piece = each->config->takes_image || each->use.blocking > LONG_BLOCKING;
    return in_one_piece ? each->use.blocking : each->use.blocking / (each->use.gaps + 1);
}

/* The driver of a camera's lights is free once the picture is on its way. */
static nanos lighting_time(const struct periodic *each)
{
    size_t bytes = (size_t)each->config->picture_rows * each->config->picture_columns;
    nanos transfer = transfer_time(bytes, assumed_link_rate(each->relay));
    return MAX(each->duration - transfer, 0) + MEETING_TIME;
}

static void note_steps(struct site *site, const struct periodic *each)
{
    site->longest_hold[each->driver] = MAX(site->longest_hold[each->driver], hold_of(each));
    site->longest_step[each->driver] = MAX(site->longest_step[each->driver], each->duration);
    if (!needs_two_drivers(each->config))
        return;
    site->longest_step[each->light_driver] =
        MAX(site->longest_step[each->light_driver], lighting_time(each));
    site->is_linked[each->driver] = site->is_linked[each->light_driver] = true;
    relay_groups_join(&site->groups, each->driver, each->light_driver);
}

static void collect(struct site *site, const struct config *config, const struct link_use *uses)
{
    for (uint32_t i = 0; i < config->instrument_span; i++) {
        struct instrument_config *each = config->instruments[i];
        if (!each || each->period == NEVER || !each->in_service)
            continue;
        site->all[site->count] =
            (struct periodic){each,
                              uses[i],
                              each->duration,
                              period_for_priority(each),
                              each->place.driver,
                              each->light_source.driver,
                              each->driver->relay,
                              config->drivers[each->light_source.driver]->relay};
        site->count++;
    }
    qsort(site->all, site->count, sizeof *site->all, compare_periods);
}

static void note_all_steps(struct site *site)
{
    for (size_t i = 0; i < site->count; i++)
        note_steps(site, &site->all[i]);
    for (size_t i = site->count; i-- > 0;) {
        const struct periodic *each = &site->all[i];
        uint32_t group = site->groups.of_driver[each->driver];
        if (needs_two_drivers(each->config))
            site->linked_period[group] = each->period;
        if (site->is_linked[each->driver])
            site->linked_step[group] = MAX(site->linked_step[group], each->duration);
    }
}

/* A healthy camera may need any flash up to its `flash_max`. */
static void assume_longest_flashes(struct site *site)
{
    for (struct periodic *each = site->all; each < site->all + site->count; each++) {
        each->duration += each->use.longer_flash;
        each->use.blocking += each->use.longer_flash;
    }
    note_all_steps(site);
}

static struct view view_of(const struct site *site, const struct driver_config *driver,
                           enum linking linking)
{
    struct view view = {.site = site, .driver = driver, .linking = linking};
    for (size_t i = 0; i < driver->relay->driver_count; i++) {
        uint32_t other = driver->relay->drivers[i]->number;
        double hold = other == driver->number ? 0 : (double)site->longest_hold[other];
        view.hold = fmax(view.hold, hold);
        view.all_holds += hold;
    }
    view.step = (double)site->longest_step[driver->number];
    /* A step for two drivers may have begun behind that one, and the next may have claimed them. */
    if (linking != NEVER_WAITS)
        view.step +=
            2 * (double)(site->linked_step[site->groups.of_driver[driver->number]] + MEETING_TIME);
    return view;
}

/* In a crate, a picture may get onto the link at each of a step's gaps. An instrument whose period
 * is too short for that keeps the link instead. */
static void give_link_priority(const struct site *site, const struct relay_config *relay)
{
    double load = 0;
    for (const struct periodic *each = site->all; each < site->all + site->count; each++) {
        if (each->relay != relay || each->period == NEVER || each->config->takes_image ||
            each->config->fast_rate)
            continue;
        struct view view = view_of(site, each->config->driver, NEVER_WAITS);
        double delay = view.all_holds + view.hold * each->use.gaps;
        if (view.hold <= LONG_BLOCKING || 2 * delay < (double)each->period)
            continue;
        load += (double)each->config->duration / (double)each->period;
        each->config->link_priority = load <= MAX_PRIORITY_LOAD;
    }
}

/* For how long one measurement of `each` holds up the view's driver. */
static double cost_to(const struct view *view, const struct periodic *each, bool with_gaps)
{
    const struct site *site = view->site;
    const struct instrument_config *config = each->config;
    uint32_t number = view->driver->number;
    bool in_group = view->linking == WAITS_FOR_GROUP &&
                    site->groups.of_driver[each->driver] == site->groups.of_driver[number];
    if (view->linking == NEVER_WAITS && each->light_driver == number && each->driver != number)
        return (double)(lighting_time(each) +
                        (each->relay == each->light_relay ? each->use.blocking : 0));
    if (each->driver == number || each->light_driver == number ||
        (in_group && site->is_linked[each->driver]))
        return (double)(each->duration + (needs_two_drivers(config) ? MEETING_TIME : 0)) +
               (with_gaps && !config->link_priority ? view->hold * each->use.gaps : 0);
    if (each->relay == view->driver->relay || in_group)
        return (double)(config->link_priority ? config->duration : each->use.blocking);
    return each->light_relay == view->driver->relay ? MEETING_TIME : 0;
}

static void add_work(struct work *work, const struct periodic *each, double cost)
{
    work->once += cost;
    work->load += each->period == NEVER ? 0 : cost / (double)each->period;
}

static void sum_up(struct view *view)
{
    for (size_t i = 0; i < view->site->count; i++) {
        const struct periodic *each = &view->site->all[i];
        double cost = cost_to(view, each, false);
        if (cost <= 0)
            continue;
        add_work(&view->all, each, cost_to(view, each, true));
        add_work(&view->all_without_gaps, each, cost);
        view->has_period_0 |= each->period == NEVER;
    }
}

/* The time to do some work, while other work takes this share. */
static double time_beside(double work, double share)
{
    return share < 1 ? work / (1 - share) : INFINITY;
}

/* From when an instrument is due until it has been read. `ahead` has all that goes before it, and
 * the load of those with shorter periods. Overdue work may take as much again. */
static double response_time(const struct view *view, const struct instrument_config *config,
                            struct work ahead, enum outlook outlook)
{
    double factor = outlook == WORST_WITH_OVERDUE ? 2 : 1;
    /* A step that has begun is usually part of `ahead`, unless its period is longer. */
    double step = outlook == USUAL ? fmin(view->step, view->all.once - ahead.once) : view->step;
    double begun = step + (config->link_priority ? 2 * view->hold : view->all_holds);
    double time = time_beside(RECONNECT_TIME + factor * (begun + ahead.once), factor * ahead.load);
    /* Whatever the order, it is done when everything is. */
    if (!view->has_period_0)
        time = fmin(time, time_beside(RECONNECT_TIME + view->all_without_gaps.once,
                                      view->all_without_gaps.load));
    return time;
}

/* A whole period; or for a long one, well beyond the time that all the work should take. */
static double time_until_overdue(const struct view *view, nanos period, double shorter_load)
{
    double spare = shorter_load < 1 ? fmax(1 - shorter_load, MIN_SPARE_SHARE) : 1;
    double round = RECONNECT_TIME + view->step + view->all_holds +
                   (shorter_load < 1 ? view->all : view->all_without_gaps).once;
    return fmin((double)period, 2 * round / spare);
}

static bool is_judged_by(const struct view *view, const struct periodic *each)
{
    const struct site *site = view->site;
    return each->driver == view->driver->number &&
           (view->linking != WAITS_FOR_GROUP ||
            each->period >= site->linked_period[site->groups.of_driver[each->driver]]);
}

/* Returns whether any instrument that the view's driver waits for may become overdue. */
static bool set_lateness(const struct view *view, enum outlook outlook)
{
    const struct periodic *end = view->site->all + view->site->count;
    struct work shorter = {0};
    bool any_overdue = false;
    for (const struct periodic *first = view->site->all, *next; first < end; first = next) {
        struct work with_these = shorter;
        for (next = first; next < end && next->period == first->period; next++)
            add_work(&with_these, next, cost_to(view, next, true));
        struct work ahead = {with_these.once, shorter.load};
        double until_overdue = time_until_overdue(view, first->period, shorter.load);
        double once_overdue = until_overdue + RECONNECT_TIME + 2 * (view->step + view->all.once);
        for (const struct periodic *each = first; each < next; each++) {
            if (cost_to(view, each, false) <= 0)
                continue;
            double duration = (double)each->config->duration;
            double time = response_time(view, each->config, ahead, outlook);
            any_overdue |= time - duration > until_overdue && shorter.once > 0;
            if (!is_judged_by(view, each))
                continue;
            each->config->overdue_after = (nanos)until_overdue;
            each->config->lateness =
                (nanos)fmin(fmin(time, once_overdue) - duration, YEAR_SECONDS * 1e9);
        }
        shorter = with_these;
    }
    return any_overdue;
}

static void estimate_driver(const struct site *site, const struct driver_config *driver,
                            enum linking linking, enum outlook outlook)
{
    struct view view = view_of(site, driver, linking);
    sum_up(&view);
    if (set_lateness(&view, outlook) && outlook == WORST)
        set_lateness(&view, WORST_WITH_OVERDUE);
}

/* Names the shortest such period. Overload, waveforms and cycles have warnings of their own. */
static void warn_of_period(struct loader *loader, const struct site *site,
                           const struct relay_config *relay)
{
    for (const struct periodic *each = site->all; each < site->all + site->count; each++) {
        const struct instrument_config *config = each->config;
        if (each->relay != relay || config->in_a_cycle || config->fast_rate ||
            config->lateness <= each->period)
            continue;
        diag_warning(loader->diag, section_line(config->section, "period"),
                     "instrument %s: its period of %.3g s cannot always be kept, as other work may "
                     "make it %.3g s late; lengthen it, or move slow instruments to another relay",
                     config->name, to_seconds(config->period), to_seconds(config->lateness));
        return;
    }
}

static const struct instrument_config *quick_with_period_0(const struct view *view)
{
    for (size_t i = 0; i < view->site->count; i++) {
        const struct instrument_config *each = view->site->all[i].config;
        if (each->driver == view->driver && each->period == 0 && !each->takes_image &&
            !each->in_a_cycle && !each->fast_rate)
            return each;
    }
    return NULL;
}

static void warn_of_period_0(struct loader *loader, const struct site *site,
                             const struct relay_config *relay)
{
    for (size_t slot = 0; slot < relay->driver_count; slot++) {
        struct view view = view_of(site, relay->drivers[slot], NEVER_WAITS);
        const struct instrument_config *config = quick_with_period_0(&view);
        double ahead = 0;
        for (size_t i = 0; config && i < site->count && site->all[i].period != NEVER; i++)
            ahead += cost_to(&view, &site->all[i], false);
        if (!config || ahead <= LONG_WAIT)
            continue;
        diag_warning(loader->diag, section_line(config->section, "period"),
                     "instrument %s: period = 0 gets only the time that is left, so it may wait "
                     "%.3g s for the others; give it a short period, which goes ahead of them",
                     config->name, ahead / SECOND);
        return;
    }
}

void load_lateness(struct loader *loader, const struct link_use *uses)
{
    const struct config *config = loader->config;
    struct site site = {.all = xcalloc(config->instrument_span, sizeof *site.all),
                        .groups = relay_groups_of(config)};
    collect(&site, config, uses);
    note_all_steps(&site);
    for (size_t i = 0; i < config->relay_count; i++)
        give_link_priority(&site, config->relays[i]);
    for (size_t i = 0; i < config->relay_count; i++) {
        const struct relay_config *relay = config->relays[i];
        /* The warning is for what is usual, and the figures that remain are for the worst. */
        for (size_t slot = 0; slot < relay->driver_count; slot++)
            estimate_driver(&site, relay->drivers[slot], NEVER_WAITS, USUAL);
        if (relay->load <= 1)
            warn_of_period(loader, &site, relay);
        warn_of_period_0(loader, &site, relay);
    }
    assume_longest_flashes(&site);
    for (size_t i = 0; i < config->relay_count; i++) {
        const struct relay_config *relay = config->relays[i];
        for (size_t slot = 0; slot < relay->driver_count; slot++) {
            const struct driver_config *driver = relay->drivers[slot];
            bool linked = site.is_linked[driver->number];
            estimate_driver(&site, driver, linked ? WAITS_FOR_OTHER : NEVER_WAITS, WORST);
            if (linked)
                estimate_driver(&site, driver, WAITS_FOR_GROUP, WORST);
        }
    }
    free(site.all);
}
