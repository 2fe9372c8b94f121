#include "gateway/engine/measuring/cycle.h"

#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/engine/measuring/results_file.h"
#include "gateway/engine/measuring/timetable.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "proto/bytes.h"

/* Steps fail at once while a link is down, and must not fill the disk with their errors. */
#define REST_AFTER_NOTHING SECOND

/* A run goes down this list, and from STEP_ENDED back to MEASURING for each further step. The
 * timer leads out of every state but MEASURING and WRITING, which the waiter ends. */
enum cycle_state { RESTING, MEASURING, STEP_ENDED, WRITING, RUN_ENDED };

/* How a run has gone. */
struct record {
    bool any_measured;
    enum result_code code; /* of its first step that was not good */
    char cause[MAX_NAME + 200];
};

struct cycle {
    const struct services *services;
    const struct instrument_config *config;
    struct acquisition *const *acquisitions;
    enum cycle_state state;
    uint32_t step; /* while it is measured, and until the next */
    struct timetable timetable;
    struct timer *timer;
    struct requests requests;
    struct waiter waiter;
    struct results_file *results; /* or NULL */
    struct record record, last_record;
};

static bool is_measuring(const struct cycle *cycle)
{
    return cycle->state == MEASURING || cycle->state == STEP_ENDED;
}

static void for_each_driver(const struct cycle *cycle, void (*act)(struct supply *, uint16_t))
{
    for (uint16_t driver = 0; driver < (uint16_t)MAX_DRIVERS; driver++)
        if (cycle->config->cycle->uses_driver[driver])
            act(cycle->services->supply, driver);
}

static void ask_for_step(struct cycle *cycle)
{
    struct acquisition *acquisition =
        cycle->acquisitions[cycle->config->cycle->steps[cycle->step]->number];
    cycle->state = MEASURING;
    requests_add(acquisition_requests(acquisition),
                 cycle->requests.present.asked & (ASKED_URGENTLY | ASKED_BY_TRIGGER),
                 &cycle->waiter);
    acquisition_review(acquisition);
}

static void begin_run(struct cycle *cycle)
{
    audience_move(&cycle->requests.next, &cycle->requests.present);
    timetable_begin(&cycle->timetable, cycle->config->period, clock_now());
    cycle->record = (struct record){.code = RESULT_DONE};
    cycle->step = 0;
    for_each_driver(cycle, supply_hold);
    ask_for_step(cycle);
}

static void write_line(struct cycle *cycle, const struct instrument_config *instrument,
                       const struct outcome *outcome)
{
    if (!cycle->results || !instrument->type->has_fields)
        return;
    if (outcome->fields && *outcome->fields)
        results_file_print(cycle->results, "%s %s", instrument->result_name, outcome->fields);
    else
        results_file_print(cycle->results, "ERROR: %s in %s.", outcome->cause,
                           instrument->result_name);
}

static void record_step(struct cycle *cycle, const struct outcome *outcome)
{
    const struct instrument_config *instrument = cycle->config->cycle->steps[cycle->step];
    struct record *record = &cycle->record;
    write_line(cycle, instrument, outcome);
    record->any_measured |= outcome->measured;
    if (outcome->code != RESULT_DONE && record->code == RESULT_DONE) {
        record->code = outcome->code;
        text_format(record->cause, sizeof record->cause, "%s: %s", instrument->name,
                    outcome->cause);
    }
}

static void on_wait_over(struct waiter *waiter, const struct outcome *outcome)
{
    struct cycle *cycle = CONTAINER_OF(waiter, struct cycle, waiter);
    if (cycle->state == MEASURING)
        record_step(cycle, outcome);
    cycle->state = cycle->state == MEASURING ? STEP_ENDED : RUN_ENDED;
    timer_at(cycle->timer, 0);
}

static void end_run(struct cycle *cycle)
{
    const struct record *record = &cycle->record;
    cycle->state = RESTING;
    cycle->last_record = *record;
    cycle->timetable.rest_until = record->any_measured ? 0 : clock_now() + REST_AFTER_NOTHING;
    const char *cause = cycle_status(cycle).cause;
    enum result_code code = !record->any_measured ? record->code
                            : *cause              ? RESULT_NOT_GOOD
                                                  : RESULT_DONE;
    audience_dismiss(
        &cycle->requests.present,
        &(struct outcome){.code = code, .cause = cause, .measured = record->any_measured});
    cycle_review(cycle);
}

static void end_steps(struct cycle *cycle)
{
    for_each_driver(cycle, supply_release);
    cycle->state = WRITING;
    /* Only a request waits for the disk. */
    bool waits = cycle->results && !audience_is_empty(&cycle->requests.present);
    if (cycle->results)
        results_file_flush(cycle->results, waits ? &cycle->waiter : NULL);
    if (!waits)
        end_run(cycle);
}

static void on_timer(void *context)
{
    struct cycle *cycle = context;
    if (cycle->state == RESTING)
        begin_run(cycle);
    else if (cycle->state == RUN_ENDED)
        end_run(cycle);
    else if (++cycle->step < cycle->config->cycle->step_count)
        ask_for_step(cycle);
    else
        end_steps(cycle);
}

static nanos next_start(const struct cycle *cycle)
{
    const struct services *services = cycle->services;
    if (!audience_is_empty(&cycle->requests.next))
        return 0;
    if (cycle->config->period == NEVER || !services->serve || services->switches->stopped)
        return NEVER;
    return timetable_next(&cycle->timetable, cycle->config->period, clock_now());
}

void cycle_review(struct cycle *cycle)
{
    if (cycle->state == RESTING)
        timer_at(cycle->timer, next_start(cycle));
    if (requests_have_news(&cycle->requests))
        notify_request_changed(cycle->services->observers, cycle->config->number);
}

static void abandon_run(struct cycle *cycle)
{
    if (is_measuring(cycle))
        for_each_driver(cycle, supply_release);
    waiter_leave(&cycle->waiter);
    cycle->state = RESTING;
}

void cycle_follow_run(struct cycle *cycle)
{
    if (cycle->services->switches->stopped && audience_is_empty(&cycle->requests.present))
        abandon_run(cycle);
    timetable_hasten(&cycle->timetable, clock_now());
    cycle_review(cycle);
}

struct cycle *cycle_new(const struct services *services, const struct instrument_config *config,
                        struct acquisition *const *acquisitions)
{
    struct cycle *cycle = NEW(struct cycle);
    const char *results = config->cycle->results;
    cycle->services = services;
    cycle->config = config;
    cycle->acquisitions = acquisitions;
    cycle->timetable.due = clock_now();
    cycle->timer = timer_new(services->loop, on_timer, cycle);
    cycle->waiter.end = on_wait_over;
    cycle->results = results ? results_file_new(services->loop, results, config->name) : NULL;
    requests_init(&cycle->requests);
    return cycle;
}

void cycle_close(struct cycle *cycle)
{
    abandon_run(cycle);
    requests_refuse(&cycle->requests, PAUSE_CAUSE);
}

void cycle_free(struct cycle *cycle)
{
    cycle_close(cycle);
    results_file_free(cycle->results);
    timer_free(cycle->timer);
    free(cycle);
}

bool cycle_reconfigure(struct cycle *cycle, const struct instrument_config *config,
                       struct acquisition *const *acquisitions)
{
    if (config->fingerprint != cycle->config->fingerprint)
        return false;
    if (config->period != cycle->config->period)
        timetable_hasten(&cycle->timetable, clock_now());
    cycle->config = config;
    cycle->acquisitions = acquisitions;
    return true;
}

struct requests *cycle_requests(struct cycle *cycle)
{
    return &cycle->requests;
}

struct instrument_status cycle_status(const struct cycle *cycle)
{
    const char *fault = cycle->results ? results_file_fault(cycle->results) : "";
    return (struct instrument_status){.requested = requests_are_pending(&cycle->requests),
                                      .cause = *fault ? fault : cycle->last_record.cause};
}
