#include "gateway/engine/acquisition.h"

#include <stdlib.h>

#include "gateway/engine/drivers.h"
#include "gateway/engine/image_cache.h"
#include "gateway/engine/schedule.h"
#include "gateway/engine/sequencer.h"
#include "gateway/loader/loader.h"
#include "gateway/lwdaq/instruments/guard.h"
#include "gateway/storage/flashes.h"
#include "gateway/storage/image_saver.h"
#include "proto/bytes.h"

#define SLOW_CYCLE (5 * SECOND)

struct acquisitions {
    struct config *config;
    bool serve;
    struct sequencer_owner owner; /* has the analysis pool */
    struct image_cache *image_cache;
    struct image_saver *image_saver;
    struct flashes *flashes;
    struct measurement_counts *counts;
};

struct acquisition {
    struct source source;
    const struct instrument_config *config;
    struct acquisitions *shared;
    struct drivers *drivers;
    struct sequencer *sequencer;
    struct schedule schedule;
    struct burst_schedule bursts; /* in place of that, for a fast channel */
    struct cached_image picture;
    nanos picture_measured;
    /* The last failure of one of its drivers, until it has measured again; or NULL. */
    char *outage_cause;
    uint16_t outage_driver;
    struct head_report head;
    bool last_gave_picture;
    bool missed_trigger; /* a measurement that a trigger asked for has not taken place since */
    bool devices_asleep; /* they have been put to sleep since it was opened */
    bool holds_power;
};

static struct timestamp timestamp_now(void)
{
    return (struct timestamp){clock_now(), clock_unix()};
}

static struct inhibit inhibit_of(const struct acquisition *acquisition)
{
    return drivers_inhibit(acquisition->drivers, acquisition->config);
}

static bool outputs_are_cut(const struct acquisition *acquisition)
{
    return drivers_has_cut_outputs(acquisition->drivers, acquisition->config);
}

static bool is_paused(const struct acquisition *acquisition)
{
    return driver_is_paused(acquisition->drivers, acquisition->config->place.driver) ||
           driver_is_paused(acquisition->drivers, acquisition->config->light_source.driver) ||
           outputs_are_cut(acquisition);
}

static bool can_measure(void *context)
{
    return inhibit_of(context).quality == QUALITY_GOOD && !is_paused(context);
}

static const struct channel *channel_of(const struct acquisition *acquisition, uint32_t index)
{
    return channels_get(source_table(&acquisition->source),
                        acquisition->config->channels[index].number);
}

static uint32_t channels_showing(const struct acquisition *acquisition, enum quality quality)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < acquisition->config->channel_count; i++)
        count += status_quality(channel_of(acquisition, i)->status) == quality;
    return count;
}

static void show(const struct acquisition *acquisition, enum quality quality)
{
    channels_mark(source_table(&acquisition->source), acquisition->source.config, quality);
}

/* Why its channels are not good. */

static void forget_outage(struct acquisition *acquisition)
{
    free(acquisition->outage_cause);
    acquisition->outage_cause = NULL;
}

static void note_outage(struct acquisition *acquisition, struct inhibit inhibit)
{
    forget_outage(acquisition);
    if (inhibit.quality != QUALITY_LINK_DOWN)
        return;
    acquisition->outage_cause = xstrdup(inhibit.cause);
    acquisition->outage_driver = (uint16_t)inhibit.driver->number;
}

/* A stuck driver takes its whole crate down at each try, so it is blamed before any other. The
 * words are the same from the first try on. */
static struct channel_cause stuck_driver(const struct acquisition *acquisition)
{
    const struct instrument_config *config = acquisition->config;
    const uint16_t numbers[] = {config->place.driver, config->light_source.driver};
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++) {
        struct driver_report report =
            relays_status(drivers_relays(acquisition->drivers), numbers[i]);
        /* If only the other driver has failed, that is a fault of its own. */
        if (report.had_stuck_job &&
            (report.failed || inhibit_of(acquisition).quality == QUALITY_GOOD))
            return (struct channel_cause){"its last job did not end, and needed a reset",
                                          acquisition->shared->config->drivers[numbers[i]]};
    }
    return (struct channel_cause){0};
}

/* What holds up its own driver, or its light source's. The text is NULL if nothing does. */
static struct channel_cause driver_trouble(const struct acquisition *acquisition)
{
    const struct instrument_config *config = acquisition->config;
    struct driver_config *const *drivers = acquisition->shared->config->drivers;
    struct relays *relays = drivers_relays(acquisition->drivers);
    struct channel_cause stuck =
        acquisition->outage_cause ? stuck_driver(acquisition) : (struct channel_cause){0};
    if (stuck.text)
        return stuck;
    /* A driver whose jobs stick answers between them, and breaks each try anew. */
    bool is_trying = acquisition->schedule.failures ||
                     sequencer_has_begun(acquisition->sequencer) ||
                     sequencer_is_queued(acquisition->sequencer, false) ||
                     sequencer_is_queued(acquisition->sequencer, true);
    if (acquisition->outage_cause && is_trying)
        return (struct channel_cause){acquisition->outage_cause,
                                      drivers[acquisition->outage_driver]};
    struct driver_report own = relays_status(relays, config->place.driver);
    if (*own.cause)
        return (struct channel_cause){own.cause, own.state == DRIVER_DOWN ? config->driver : NULL};
    struct driver_report light = relays_status(relays, config->light_source.driver);
    if (*light.cause)
        return (struct channel_cause){light.cause, drivers[config->light_source.driver]};
    return (struct channel_cause){0};
}

static struct channel_cause explain(const struct source *source, const struct channel *channel)
{
    const struct acquisition *acquisition = (const struct acquisition *)source;
    struct inhibit inhibit = inhibit_of(acquisition);
    enum quality quality = status_quality(channel->status);
    struct channel_cause cause =
        quality == QUALITY_LINK_DOWN ? stuck_driver(acquisition) : (struct channel_cause){0};
    if (cause.text)
        return cause;
    if (inhibit.quality != QUALITY_GOOD)
        cause = (struct channel_cause){inhibit.cause, inhibit.driver};
    else if (quality == QUALITY_STALE && acquisition->missed_trigger)
        cause.text = "the measurement that was asked for did not take place";
    else if (quality == QUALITY_WAITING || quality == QUALITY_LINK_DOWN || quality == QUALITY_STALE)
        cause = driver_trouble(acquisition);
    if (!cause.text)
        cause.text = channels_cause_of(source_table(source), channel);
    return cause;
}

/* That of its first channel that is not good. */
static struct channel_cause cause_of(const struct acquisition *acquisition)
{
    for (uint32_t i = 0; i < acquisition->config->channel_count; i++)
        if (!channel_is_good(channel_of(acquisition, i)))
            return explain(&acquisition->source, channel_of(acquisition, i));
    struct inhibit inhibit = inhibit_of(acquisition);
    return (struct channel_cause){inhibit.cause, inhibit.driver};
}

/* Before a measurement. */

static void put_devices_to_sleep(struct acquisition *acquisition)
{
    if (acquisition->devices_asleep)
        return;
    acquisition->devices_asleep = true;
    relays_put_to_sleep(drivers_relays(acquisition->drivers), acquisition->config->place);
    relays_put_to_sleep(drivers_relays(acquisition->drivers), acquisition->config->light_source);
}

static void hold_power(struct acquisition *acquisition, bool wanted)
{
    if (wanted == acquisition->holds_power)
        return;
    void (*act)(struct drivers *, uint16_t) = wanted ? driver_hold_power : driver_release_power;
    acquisition->holds_power = wanted;
    act(acquisition->drivers, acquisition->config->place.driver);
    act(acquisition->drivers, acquisition->config->light_source.driver);
}

static nanos next_due(struct acquisition *acquisition)
{
    const struct instrument_config *config = acquisition->config;
    if (config->in_a_cycle)
        return clock_now();
    if (!config->fast_rate)
        return schedule_next(&acquisition->schedule, config->period, clock_now());
    acquisition->shared->counts->missed_blocks +=
        bursts_plan(&acquisition->bursts, config->fast_offset, timestamp_now());
    return acquisition->bursts.due;
}

static void queue_if_wanted(struct acquisition *acquisition)
{
    struct sequencer *sequencer = acquisition->sequencer;
    const struct request_list *next = &acquisition->source.next;
    bool periodic = source_is_periodic(&acquisition->source) && !acquisition->config->in_a_cycle;
    bool wanted = (!request_list_is_empty(next) || periodic) && can_measure(acquisition);
    bool urgent = (next->flags & REQUEST_URGENT) && !acquisition->config->fast_rate;
    if (sequencer_has_begun(sequencer) || (wanted && sequencer_is_queued(sequencer, urgent)))
        return;
    sequencer_withdraw(sequencer);
    if (!wanted)
        return;
    nanos due = next_due(acquisition);
    /* A cycle's step counts from its own last reading, or each step would wait the whole time. */
    nanos since = acquisition->config->in_a_cycle ? MIN(acquisition->schedule.due, due) : due;
    sequencer_queue(sequencer, due, since + acquisition->config->overdue_after, urgent);
}

static bool begin_measurement(void *context, struct step *step)
{
    struct acquisition *acquisition = context;
    struct source *source = &acquisition->source;
    nanos now = clock_now();
    /* A request gets its readings even when it is too late for the block. */
    if (acquisition->config->fast_rate && request_list_is_empty(&source->next) &&
        bursts_too_late(&acquisition->bursts, now)) {
        queue_if_wanted(acquisition);
        return false;
    }
    request_list_move(&source->next, &source->present);
    schedule_begin(&acquisition->schedule, acquisition->config->period, now);
    flashes_recall(acquisition->shared->flashes, acquisition->config, step->state);
    step->now = now;
    step->requested = source->present.flags & REQUEST_BY_OPERATION;
    step->fields = acquisition->config->in_a_cycle ? xcalloc(RESULT_FIELDS_SIZE, 1) : NULL;
    return true;
}

/* After it. */

static void publish_block(struct acquisition *acquisition,
                          const struct sequencer_result *measurement)
{
    struct fast_block *block = measurement->step->block;
    if (!block || !block->count)
        return;
    if (bursts_date(&acquisition->bursts, block, acquisition->config->fast_offset,
                    measurement->stamp, timestamp_now()))
        source_publish_block(&acquisition->source, block);
    else
        acquisition->shared->counts->missed_blocks++;
}

static void keep_picture(struct acquisition *acquisition,
                         const struct sequencer_result *measurement)
{
    const struct acquisitions *shared = acquisition->shared;
    const struct step *step = measurement->step;
    if (!step->image)
        return;
    acquisition->picture_measured = measurement->measured;
    step->image->unix_time = timestamp_at(measurement->measured).unix_time;
    if (is_to_be_saved(acquisition->config, !step->cause))
        image_saver_add(shared->image_saver, shared->config, acquisition->config->name,
                        step->image);
    image_cache_put(shared->image_cache, &acquisition->picture, step->image, step->cause,
                    step->requested, clock_now());
}

/* Other causes of `no-device`, such as frozen RAM, say nothing of the head. */
static struct head_report head_report_of(const struct sequencer_result *measurement)
{
    const struct step *step = measurement->step;
    if (step->readings[0].quality != QUALITY_NO_DEVICE)
        return (struct head_report){HEAD_ANSWERS, measurement->measured};
    if (is_cause_of_silence(step->cause))
        return (struct head_report){HEAD_SILENT, measurement->measured};
    return (struct head_report){HEAD_UNKNOWN, 0};
}

static void publish(struct acquisition *acquisition, const struct sequencer_result *measurement)
{
    struct source *source = &acquisition->source;
    const struct step *step = measurement->step;
    acquisition->shared->counts->acquisitions++;
    forget_outage(acquisition);
    acquisition->head = head_report_of(measurement);
    acquisition->last_gave_picture = step->image;
    acquisition->missed_trigger = false;
    flashes_note(acquisition->shared->flashes, acquisition->config, step->state);
    keep_picture(acquisition, measurement);
    publish_block(acquisition, measurement);
    /* No one asked for it, so it is left over from the period before a reload. */
    if (acquisition->config->period == NEVER && !source->present.flags)
        channels_keep_old_life(source_table(source), source->config, measurement->measured);
    channels_publish_with_causes(source_table(source), source->config, step->readings, step->causes,
                                 measurement->measured);

    bool good = channels_showing(acquisition, QUALITY_GOOD) == source->config->channel_count;
    request_list_complete(&source->present,
                          &(struct outcome){.code = good ? RESULT_DONE : RESULT_NOT_GOOD,
                                            .cause = cause_of(acquisition).text,
                                            .measured = true,
                                            .image = step->image,
                                            .fields = step->fields});
}

static void complete(struct acquisition *acquisition, const struct sequencer_result *measurement)
{
    const struct source *source = &acquisition->source;
    /* A stop, a power-off or a loss of the link since the bytes came is the newer fact. */
    if (inhibit_of(acquisition).quality == QUALITY_GOOD && !outputs_are_cut(acquisition) &&
        (!source_is_stopped(source) || !request_list_is_empty(&source->present)))
        publish(acquisition, measurement);
    if (measurement->outcome == STEP_BAD_DATA)
        schedule_bad_data(&acquisition->schedule, clock_now());
    else
        schedule_completed(&acquisition->schedule);
}

static void give_up(struct acquisition *acquisition, const struct sequencer_result *measurement)
{
    struct source *source = &acquisition->source;
    struct request_list *requests = measurement->began ? &source->present : &source->next;
    if (measurement->began) {
        acquisition->shared->counts->failed_acquisitions++;
        schedule_failed(&acquisition->schedule, clock_now());
    }
    /* The review lets requests outlive a pause, and tells them of an inhibit. */
    if (is_paused(acquisition) ||
        (measurement->outcome == STEP_NOT_RUN && !can_measure(acquisition)))
        return;
    /* The old reading must not pass for the one that a trigger asked for. */
    if (requests->flags & REQUEST_BY_TRIGGER) {
        acquisition->missed_trigger = true;
        channels_turn_stale(source_table(source), source->config);
    }
    request_list_complete(requests, &(struct outcome){.code = result_of_step(measurement->outcome),
                                                      .cause = measurement->cause});
}

static void end_measurement(void *context, const struct sequencer_result *measurement)
{
    struct acquisition *acquisition = context;
    if (measurement->step)
        complete(acquisition, measurement);
    else
        give_up(acquisition, measurement);
    source_review(&acquisition->source);
}

/* Whenever something has changed. */

/* Its requests wait for the next one. A step that is running ends first, and brings a review. */
static void interrupt_measurement(struct acquisition *acquisition)
{
    if (sequencer_has_begun(acquisition->sequencer))
        schedule_make_due(&acquisition->schedule, clock_now());
    if (sequencer_withdraw(acquisition->sequencer))
        request_list_move(&acquisition->source.present, &acquisition->source.next);
}

/* A periodic instrument says link-down until it has really measured again. One that will not be
 * tried soon is waiting. */
static void recover(struct acquisition *acquisition)
{
    bool was_stopped = channels_showing(acquisition, QUALITY_STOPPED);
    if (!was_stopped && !channels_showing(acquisition, QUALITY_LINK_DOWN))
        return;
    const struct instrument_config *config = acquisition->config;
    if (was_stopped || config->period == NEVER ||
        (config->in_a_cycle && config->period >= SLOW_CYCLE))
        show(acquisition, QUALITY_WAITING);
    schedule_make_due(&acquisition->schedule, clock_now());
}

static void review(struct source *source)
{
    struct acquisition *acquisition = (struct acquisition *)source;
    struct inhibit inhibit = inhibit_of(acquisition);
    bool in_service = drivers_has_in_service(acquisition->drivers, acquisition->config);
    channels_set_in_service(source_table(source), source->config, in_service);
    /* A single `acquire` must leave alone the devices that it does not read. */
    if (acquisition->shared->serve || !request_list_is_empty(&source->next))
        put_devices_to_sleep(acquisition);
    if (!can_measure(acquisition))
        interrupt_measurement(acquisition);
    if (outputs_are_cut(acquisition)) {
        if (channels_showing(acquisition, QUALITY_GOOD))
            show(acquisition, QUALITY_WAITING);
        schedule_make_due(&acquisition->schedule, clock_now());
    }

    if (inhibit.quality != QUALITY_GOOD) {
        bool link_down = inhibit.quality == QUALITY_LINK_DOWN;
        note_outage(acquisition, inhibit);
        show(acquisition, source_is_stopped(source) ? QUALITY_STOPPED : inhibit.quality);
        request_list_complete(
            &source->next, &(struct outcome){.code = link_down ? RESULT_LINK_DOWN : RESULT_NOT_GOOD,
                                             .cause = inhibit.cause,
                                             .out_of_service = !in_service});
    } else if (!source_is_stopped(source)) {
        recover(acquisition);
    } else if (channels_showing(acquisition, QUALITY_WAITING)) {
        show(acquisition, QUALITY_STOPPED);
    }
    hold_power(acquisition, !request_list_is_empty(&source->next) ||
                                sequencer_has_begun(acquisition->sequencer));
    queue_if_wanted(acquisition);
}

static void follow_run(struct source *source)
{
    schedule_make_due(&((struct acquisition *)source)->schedule, clock_now());
}

static void open_acquisition(struct source *source)
{
    struct acquisition *acquisition = (struct acquisition *)source;
    const struct instrument_config *config = acquisition->config = source->config->instrument;
    struct acquisitions *shared = acquisition->shared = source_acquisitions(source);
    acquisition->drivers = source_drivers(source);
    acquisition->sequencer = sequencer_new(shared->config, config, &shared->owner, acquisition);
    /* All are due at once, in the order of their numbers. */
    acquisition->schedule.due = clock_now() - MAX_INSTRUMENTS + config->number;
    acquisition->schedule.seed = config->number;
}

static void close_acquisition(struct source *source)
{
    struct acquisition *acquisition = (struct acquisition *)source;
    hold_power(acquisition, false);
    sequencer_free(acquisition->sequencer);
    image_cache_clear(acquisition->shared->image_cache, &acquisition->picture);
    forget_outage(acquisition);
}

static bool reconfigure(struct source *source, const struct source_config *earlier)
{
    struct acquisition *acquisition = (struct acquisition *)source;
    const struct instrument_config *old = earlier->instrument, *config = source->config->instrument;
    if (!same_location(config->place, old->place) ||
        !same_location(config->light_source, old->light_source))
        return false;
    acquisition->config = config;
    sequencer_reconfigure(acquisition->sequencer, acquisition->shared->config, config);
    bool is_overdue =
        config->period != old->period || channels_showing(acquisition, QUALITY_WAITING);
    if (is_overdue)
        schedule_make_due(&acquisition->schedule, clock_now());
    if ((is_overdue || config->fast_offset != old->fast_offset) &&
        !sequencer_has_begun(acquisition->sequencer))
        sequencer_withdraw(acquisition->sequencer);
    return true;
}

static void get_status(const struct source *source, struct source_status *status)
{
    const struct acquisition *acquisition = (const struct acquisition *)source;
    struct channel_cause cause = cause_of(acquisition);
    status->cause = cause.text;
    status->cause_driver = cause.driver;
    status->flash = flashes_longest(acquisition->shared->flashes, acquisition->config);
    status->image = acquisition->picture.image;
    status->image_measured = acquisition->picture_measured;
    /* Only an analysis of the picture gives these qualities. */
    status->image_is_current = status->image && acquisition->last_gave_picture &&
                               (channels_showing(acquisition, QUALITY_GOOD) ||
                                channels_showing(acquisition, QUALITY_OUT_OF_RANGE) ||
                                channels_showing(acquisition, QUALITY_NO_SIGNAL));
}

const struct source_kind instrument_kind = {
    .section = "instrument",
    .is_numbered = true,
    .load = load_instrument,
    .link = link_instruments,
    .state_size = sizeof(struct acquisition),
    .open = open_acquisition,
    .close = close_acquisition,
    .review = review,
    .reconfigure = reconfigure,
    .follow_run = follow_run,
    .status = get_status,
    .explain = explain,
};

struct head_report acquisition_head(const struct source *source)
{
    const struct acquisition *acquisition = (const struct acquisition *)source;
    if (acquisition->head.state == HEAD_SILENT && !channels_showing(acquisition, QUALITY_NO_DEVICE))
        return (struct head_report){HEAD_UNKNOWN, 0};
    return acquisition->head;
}

void acquisition_look_at_image(struct source *source)
{
    struct acquisition *acquisition = (struct acquisition *)source;
    image_cache_look(acquisition->shared->image_cache, &acquisition->picture, clock_now());
}

/* What all instruments share. */

struct acquisitions *acquisitions_new(struct loop *loop, struct relays *relays, bool serve,
                                      struct measurement_counts *counts)
{
    struct acquisitions *shared = NEW(struct acquisitions);
    *shared = (struct acquisitions){.serve = serve,
                                    .owner = {relays, pool_new(loop), &counts->repeated_steps,
                                              begin_measurement, can_measure, end_measurement},
                                    .image_cache = image_cache_new(loop),
                                    .image_saver = image_saver_new(loop),
                                    .flashes = flashes_new(loop, serve),
                                    .counts = counts};
    return shared;
}

void acquisitions_configure(struct acquisitions *shared, struct config *config)
{
    shared->config = config;
    image_cache_set_budget(shared->image_cache, config->image_memory, clock_now());
    flashes_configure(shared->flashes, config);
    shared->image_saver = image_saver_reconfigure(shared->image_saver, config);
}

bool acquisitions_are_idle(const struct acquisitions *shared)
{
    return pool_is_idle(shared->owner.pool);
}

void acquisitions_free(struct acquisitions *shared)
{
    image_cache_free(shared->image_cache);
    flashes_free(shared->flashes);
    /* A daemon may have a backlog, but a single `acquire` was asked for each of its pictures. */
    image_saver_free(shared->image_saver, shared->serve ? 400 * MILLISECOND : MAX_STOP_TIME);
    pool_free(shared->owner.pool);
    free(shared);
}
