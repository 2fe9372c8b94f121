#include "gateway/engine/measuring/acquisition.h"

#include <stdlib.h>

#include "gateway/engine/measuring/bursts.h"
#include "gateway/engine/measuring/obstacles.h"
#include "gateway/engine/measuring/stepper.h"
#include "gateway/engine/measuring/timetable.h"
#include "proto/bytes.h"

struct acquisition {
    const struct services *services;
    const struct instrument_config *config;
    struct stepper *stepper;
    struct timetable timetable;
    struct bursts bursts; /* in place of that, for a fast channel */
    struct requests requests;
    struct last_measurement last;
    struct album_slot picture;
    bool settled; /* its devices have been put to sleep since it was made */
    bool holds_power;
};

static struct moment this_moment(void)
{
    return (struct moment){clock_now(), clock_unix()};
}

static bool is_stopped(const struct acquisition *acquisition)
{
    return acquisition->services->switches->stopped && acquisition->config->period != NEVER;
}

static bool is_periodic(const struct acquisition *acquisition)
{
    return acquisition->config->period != NEVER && !acquisition->config->in_a_cycle &&
           acquisition->services->serve && !is_stopped(acquisition);
}

static bool can_measure(void *context)
{
    const struct acquisition *acquisition = context;
    return obstacle_of(acquisition->services, acquisition->config).quality == QUALITY_GOOD &&
           !instrument_is_paused(acquisition->services, acquisition->config);
}

static uint32_t channels_showing(const struct acquisition *acquisition, enum quality quality)
{
    const struct instrument_config *config = acquisition->config;
    uint32_t count = 0;
    for (uint32_t i = 0; i < config->channel_count; i++) {
        const struct channel *channel =
            channels_get(acquisition->services->channels, config->channels[i].number);
        count += status_quality(channel->status) == quality;
    }
    return count;
}

static void show(const struct acquisition *acquisition, enum quality quality)
{
    channels_mark(acquisition->services->channels, acquisition->config->as_source, quality);
}

/* Before a measurement. */

static void settle_devices(struct acquisition *acquisition)
{
    if (acquisition->settled)
        return;
    acquisition->settled = true;
    relays_settle(acquisition->services->relays, acquisition->config->place);
    relays_settle(acquisition->services->relays, acquisition->config->source);
}

static void hold_power(struct acquisition *acquisition, bool wanted)
{
    if (wanted == acquisition->holds_power)
        return;
    void (*act)(struct supply *, uint16_t) = wanted ? supply_hold : supply_release;
    acquisition->holds_power = wanted;
    act(acquisition->services->supply, acquisition->config->place.driver);
    act(acquisition->services->supply, acquisition->config->source.driver);
}

static nanos next_due(struct acquisition *acquisition)
{
    const struct instrument_config *config = acquisition->config;
    if (config->in_a_cycle)
        return clock_now();
    if (!config->fast_rate)
        return timetable_next(&acquisition->timetable, config->period, clock_now());
    acquisition->services->counts->missed_blocks +=
        bursts_plan(&acquisition->bursts, config->fast_offset, this_moment());
    return acquisition->bursts.due;
}

static void schedule(struct acquisition *acquisition)
{
    struct stepper *stepper = acquisition->stepper;
    const struct audience *next = &acquisition->requests.next;
    bool wanted =
        (!audience_is_empty(next) || is_periodic(acquisition)) && can_measure(acquisition);
    bool urgent = (next->asked & ASKED_URGENTLY) && !acquisition->config->fast_rate;
    if (stepper_has_begun(stepper) || (wanted && stepper_is_queued(stepper, urgent)))
        return;
    stepper_withdraw(stepper);
    if (wanted)
        stepper_queue(stepper, next_due(acquisition), urgent);
}

static bool begin_measurement(void *context, struct step *step)
{
    struct acquisition *acquisition = context;
    struct requests *requests = &acquisition->requests;
    nanos now = clock_now();
    /* A request gets its readings even when it is too late for the block. */
    if (acquisition->config->fast_rate && audience_is_empty(&requests->next) &&
        bursts_too_late(&acquisition->bursts, now)) {
        schedule(acquisition);
        return false;
    }
    audience_move(&requests->next, &requests->present);
    timetable_begin(&acquisition->timetable, acquisition->config->period, now);
    step->now = now;
    step->requested = requests->present.asked & ASKED_BY_OPERATION;
    step->fields = acquisition->config->in_a_cycle ? xcalloc(RESULT_FIELDS_SIZE, 1) : NULL;
    return true;
}

/* After it. */

static void publish_block(struct acquisition *acquisition, const struct measurement *measurement)
{
    const struct services *services = acquisition->services;
    struct fast_block *block = measurement->step->block;
    if (!block || !block->count)
        return;
    if (bursts_date(&acquisition->bursts, block, acquisition->config->fast_offset,
                    measurement->stamp, this_moment()))
        notify_block_measured(services->observers, acquisition->config, block);
    else
        services->counts->missed_blocks++;
}

static void keep_picture(struct acquisition *acquisition, const struct measurement *measurement)
{
    const struct step *step = measurement->step;
    if (!step->image)
        return;
    nanos now = clock_now();
    step->image->unix_time = clock_unix() - (now - measurement->measured);
    if (is_to_be_saved(acquisition->config, !step->cause))
        image_saver_add(acquisition->services->image_saver, acquisition->services->config,
                        acquisition->config->name, step->image);
    album_put(acquisition->services->album, &acquisition->picture, step->image, step->cause,
              step->requested, now);
}

static void publish(struct acquisition *acquisition, const struct measurement *measurement)
{
    const struct services *services = acquisition->services;
    const struct instrument_config *config = acquisition->config;
    const struct step *step = measurement->step;
    services->counts->acquisitions++;
    free(acquisition->last.cause);
    acquisition->last = (struct last_measurement){
        .cause = step->cause ? xstrdup(step->cause) : NULL, .gave_picture = step->image != NULL};
    keep_picture(acquisition, measurement);
    publish_block(acquisition, measurement);
    channels_publish(services->channels, config->as_source, step->readings, measurement->measured);

    bool good = channels_showing(acquisition, QUALITY_GOOD) == config->channel_count;
    audience_dismiss(&acquisition->requests.present,
                     &(struct outcome){.code = good ? RESULT_DONE : RESULT_NOT_GOOD,
                                       .cause = acquisition_status(acquisition).cause,
                                       .measured = true,
                                       .image = step->image,
                                       .fields = step->fields});
}

static void complete(struct acquisition *acquisition, const struct measurement *measurement)
{
    /* A stop, a power-off or a loss of the link since the bytes came is the newer fact. */
    if (obstacle_of(acquisition->services, acquisition->config).quality == QUALITY_GOOD &&
        (!is_stopped(acquisition) || !audience_is_empty(&acquisition->requests.present)))
        publish(acquisition, measurement);
    if (measurement->outcome == STEP_SPOILT)
        timetable_spoilt(&acquisition->timetable, clock_now());
    else
        timetable_completed(&acquisition->timetable);
}

static void give_up(struct acquisition *acquisition, const struct measurement *measurement)
{
    struct requests *requests = &acquisition->requests;
    struct audience *audience = measurement->began ? &requests->present : &requests->next;
    if (measurement->began) {
        acquisition->services->counts->failed_acquisitions++;
        timetable_broke(&acquisition->timetable, clock_now());
    }
    /* The review lets requests outlive a pause, and tells them of an obstacle. */
    if (instrument_is_paused(acquisition->services, acquisition->config) ||
        (measurement->outcome == STEP_NOT_RUN && !can_measure(acquisition)))
        return;
    /* The old reading must not pass for the one that a trigger asked for. */
    if (audience->asked & ASKED_BY_TRIGGER) {
        acquisition->last.missed = true;
        channels_turn_stale(acquisition->services->channels, acquisition->config->as_source);
    }
    audience_dismiss(audience, &(struct outcome){.code = result_of_step(measurement->outcome),
                                                 .cause = measurement->cause});
}

static void end_measurement(void *context, const struct measurement *measurement)
{
    struct acquisition *acquisition = context;
    if (measurement->step)
        complete(acquisition, measurement);
    else
        give_up(acquisition, measurement);
    acquisition_review(acquisition);
}

/* Whenever something has changed. */

/* Its audience waits for the next one. A step on the wire ends first, and brings another review. */
static void interrupt_measurement(struct acquisition *acquisition)
{
    if (stepper_has_begun(acquisition->stepper))
        timetable_hasten(&acquisition->timetable, clock_now());
    if (stepper_withdraw(acquisition->stepper))
        audience_move(&acquisition->requests.present, &acquisition->requests.next);
}

/* A periodic instrument says link-down until it has really measured again. */
static void recover(struct acquisition *acquisition)
{
    bool was_stopped = channels_showing(acquisition, QUALITY_STOPPED);
    if (!was_stopped && !channels_showing(acquisition, QUALITY_LINK_DOWN))
        return;
    if (was_stopped || acquisition->config->period == NEVER)
        show(acquisition, QUALITY_WAITING);
    timetable_hasten(&acquisition->timetable, clock_now());
}

void acquisition_review(struct acquisition *acquisition)
{
    const struct services *services = acquisition->services;
    struct requests *requests = &acquisition->requests;
    struct obstacle obstacle = obstacle_of(services, acquisition->config);
    /* A single `acquire` must leave alone the devices that it does not read. */
    if (services->serve || !audience_is_empty(&requests->next))
        settle_devices(acquisition);
    if (!can_measure(acquisition))
        interrupt_measurement(acquisition);

    if (obstacle.quality != QUALITY_GOOD) {
        struct outcome outcome = obstacle_outcome(obstacle);
        show(acquisition, is_stopped(acquisition) ? QUALITY_STOPPED : obstacle.quality);
        audience_dismiss(&requests->next, &outcome);
    } else if (!is_stopped(acquisition)) {
        recover(acquisition);
    } else if (channels_showing(acquisition, QUALITY_WAITING)) {
        show(acquisition, QUALITY_STOPPED);
    }
    hold_power(acquisition,
               !audience_is_empty(&requests->next) || stepper_has_begun(acquisition->stepper));
    schedule(acquisition);
    if (requests_have_news(requests))
        notify_request_changed(services->observers, acquisition->config->number);
}

void acquisition_follow_run(struct acquisition *acquisition)
{
    if (is_stopped(acquisition))
        show(acquisition, QUALITY_STOPPED);
    timetable_hasten(&acquisition->timetable, clock_now());
    acquisition_review(acquisition);
}

struct acquisition *acquisition_new(const struct services *services,
                                    const struct instrument_config *config)
{
    struct acquisition *acquisition = NEW(struct acquisition);
    acquisition->services = services;
    acquisition->config = config;
    acquisition->stepper = stepper_new(
        services, config,
        (struct stepper_owner){begin_measurement, can_measure, end_measurement, acquisition});
    /* All are due at once, in the order of their numbers. */
    acquisition->timetable.due = clock_now() - MAX_INSTRUMENTS + config->number;
    acquisition->timetable.seed = config->number;
    requests_init(&acquisition->requests);
    return acquisition;
}

void acquisition_close(struct acquisition *acquisition)
{
    requests_refuse(&acquisition->requests, PAUSE_CAUSE);
    show(acquisition, QUALITY_STOPPED);
}

void acquisition_free(struct acquisition *acquisition)
{
    requests_refuse(&acquisition->requests, PAUSE_CAUSE);
    hold_power(acquisition, false);
    stepper_free(acquisition->stepper);
    album_clear(acquisition->services->album, &acquisition->picture);
    free(acquisition->last.cause);
    free(acquisition);
}

bool acquisition_reconfigure(struct acquisition *acquisition,
                             const struct instrument_config *config)
{
    const struct instrument_config *old = acquisition->config;
    if (config->fingerprint != old->fingerprint || !same_place(config->place, old->place) ||
        !same_place(config->source, old->source))
        return false;
    acquisition->config = config;
    stepper_reconfigure(acquisition->stepper, config);
    bool is_overdue =
        config->period != old->period || channels_showing(acquisition, QUALITY_WAITING);
    if (is_overdue)
        timetable_hasten(&acquisition->timetable, clock_now());
    if ((is_overdue || config->fast_offset != old->fast_offset) &&
        !stepper_has_begun(acquisition->stepper))
        stepper_withdraw(acquisition->stepper);
    return true;
}

struct requests *acquisition_requests(struct acquisition *acquisition)
{
    return &acquisition->requests;
}

/* Only an analysis of the picture gives these qualities. */
static bool picture_is_current(const struct acquisition *acquisition)
{
    return acquisition->last.gave_picture && (channels_showing(acquisition, QUALITY_GOOD) ||
                                              channels_showing(acquisition, QUALITY_OUT_OF_RANGE) ||
                                              channels_showing(acquisition, QUALITY_NO_SIGNAL));
}

struct instrument_status acquisition_status(const struct acquisition *acquisition)
{
    return (struct instrument_status){
        .requested = requests_are_pending(&acquisition->requests),
        .cause = instrument_cause(acquisition->services, acquisition->config, &acquisition->last),
        .image = acquisition->picture.image,
        .image_is_current = acquisition->picture.image && picture_is_current(acquisition)};
}

void acquisition_look_at_image(struct acquisition *acquisition)
{
    album_look(acquisition->services->album, &acquisition->picture, clock_now());
}
