#include "gateway/engine/cycle_run.h"

#include <stdlib.h>

#include "gateway/engine/drivers.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "proto/bytes.h"

#define NO_STEP UINT32_MAX

/* With `overlap`. More would use the link no better. A slow picture counts as several, so that the
 * steps of a requested run never wait for each other until they expire. */
enum { MAX_PICTURES_ON_RELAY = 8 };
#define TIME_OF_A_PLACE SECOND

struct step_record {
    char *line; /* while it waits for an earlier step; or NULL */
    uint32_t next_in_queue;
    bool wanted; /* it has yet to be asked for */
    bool ended;
};

/* The wanted steps of one driver, in order. Without `overlap`, the first queue has them all. */
struct step_queue {
    uint32_t first;
    nanos work; /* that they are expected to take */
};

/* A step that has been asked for. */
struct step_request {
    LIST_ENTRY(step_request) entry;
    struct waiter waiter;
    struct cycle_run *run;
    uint32_t step;
};

struct cycle_run {
    struct source *cycle;
    struct timer *timer;
    run_line_handler *take_line;
    struct step_record *steps;
    uint32_t step_count, next_line;
    struct step_queue *queues;
    uint32_t queue_count;
    LIST_HEAD(, step_request) requests;
    bool holds_power[MAX_DRIVERS];
    struct run_result result;
};

static const struct cycle_config *config_of(const struct cycle_run *run)
{
    return run->cycle->config->settings;
}

static const struct instrument_config *instrument_of(const struct cycle_run *run, uint32_t step)
{
    return run->cycle->config->steps[step]->instrument;
}

/* `wanted` is by driver, or NULL for none. */
static void hold_power(struct cycle_run *run, const bool *wanted)
{
    for (uint16_t driver = 0; driver < (uint16_t)MAX_DRIVERS; driver++) {
        bool holds = wanted && wanted[driver];
        if (holds != run->holds_power[driver])
            (holds ? driver_hold_power : driver_release_power)(source_drivers(run->cycle), driver);
        run->holds_power[driver] = holds;
    }
}

/* The end of a step. */

static char *line_of(const struct instrument_config *instrument, const struct outcome *outcome)
{
    return outcome->fields && *outcome->fields
               ? xasprintf("%s %s", instrument->result_name, outcome->fields)
               : xasprintf("ERROR: %s in %s.", outcome->cause, instrument->result_name);
}

static void record_failure(struct cycle_run *run, uint32_t step, const struct outcome *outcome)
{
    struct run_result *result = &run->result;
    if (result->causes[step])
        return;
    result->causes[step] = xasprintf("%s: %s", instrument_of(run, step)->name, outcome->cause);
    if (!result->failed++ || step < result->first_failed) {
        result->first_failed = step;
        result->code = outcome->code;
    }
}

static void on_step_ended(struct waiter *waiter, const struct outcome *outcome)
{
    struct step_request *request = CONTAINER_OF(waiter, struct step_request, waiter);
    struct cycle_run *run = request->run;
    struct step_record *record = &run->steps[request->step];
    const struct instrument_config *instrument = instrument_of(run, request->step);
    if (!record->ended && instrument->type->has_fields)
        record->line = line_of(instrument, outcome);
    run->result.ended += !record->ended;
    run->result.any_measured |= outcome->measured;
    record->ended = true;
    if (outcome->code != RESULT_DONE && !outcome->out_of_service)
        record_failure(run, request->step, outcome);
    LIST_REMOVE(request, entry);
    free(request);
    timer_at(run->timer, 0);
}

static void hand_over_line(struct cycle_run *run)
{
    struct step_record *record = &run->steps[run->next_line++];
    if (record->line)
        run->take_line(run->cycle, record->line);
    free(record->line);
    record->line = NULL;
}

/* The choice of the next steps. */

static void fill_queues(struct cycle_run *run)
{
    const struct cycle_config *config = config_of(run);
    run->queue_count = 1;
    for (uint32_t driver = 0; driver < MAX_DRIVERS && config->overlap; driver++)
        run->queue_count = config->uses_driver[driver] ? driver + 1 : run->queue_count;
    run->queues = xrealloc(run->queues, run->queue_count, sizeof *run->queues);
    for (uint32_t i = 0; i < run->queue_count; i++)
        run->queues[i] = (struct step_queue){.first = NO_STEP};
    for (uint32_t step = run->step_count; step-- > 0;) {
        const struct instrument_config *instrument = instrument_of(run, step);
        struct step_queue *queue = &run->queues[config->overlap ? instrument->place.driver : 0];
        if (!run->steps[step].wanted)
            continue;
        run->steps[step].next_in_queue = queue->first;
        *queue = (struct step_queue){step, queue->work + instrument->duration};
    }
}

/* What the steps that have been asked for take up. */
struct hardware_use {
    bool drivers[MAX_DRIVERS];
    unsigned pictures[MAX_DRIVERS]; /* by the number of the relay's first driver */
};

static uint32_t relay_of(const struct instrument_config *instrument)
{
    return instrument->driver->relay->drivers[0]->number;
}

/* The relay runs each exposure in one piece. But a full-frame sensor would also see the flashes of
 * others while it is read out, so it takes all the places. */
static unsigned picture_places(const struct instrument_config *instrument)
{
    if (instrument->has_full_frame_sensor)
        return MAX_PICTURES_ON_RELAY;
    nanos places = MIN(1 + instrument->duration / TIME_OF_A_PLACE, MAX_PICTURES_ON_RELAY);
    return instrument->takes_image ? (unsigned)places : 0;
}

static void add_use(struct hardware_use *use, const struct instrument_config *instrument)
{
    use->drivers[instrument->place.driver] = use->drivers[instrument->light_source.driver] = true;
    use->pictures[relay_of(instrument)] += picture_places(instrument);
}

static bool has_room(const struct hardware_use *use, const struct instrument_config *instrument)
{
    return !use->drivers[instrument->place.driver] &&
           !use->drivers[instrument->light_source.driver] &&
           (!instrument->takes_image ||
            use->pictures[relay_of(instrument)] + picture_places(instrument) <=
                MAX_PICTURES_ON_RELAY);
}

/* The driver with the most work left goes first. Otherwise one would be left alone at the end, with
 * no other to use the link while it reads its sensors out. */
static struct step_queue *next_queue(const struct cycle_run *run, const struct hardware_use *use)
{
    struct step_queue *best = NULL;
    if (!config_of(run)->overlap && !LIST_EMPTY(&run->requests))
        return NULL;
    for (struct step_queue *queue = run->queues; queue < run->queues + run->queue_count; queue++)
        if (queue->first != NO_STEP && (!best || queue->work > best->work) &&
            has_room(use, instrument_of(run, queue->first)))
            best = queue;
    return best;
}

static void request_first(struct cycle_run *run, struct step_queue *queue)
{
    const struct source *cycle = run->cycle;
    uint32_t step = queue->first;
    queue->first = run->steps[step].next_in_queue;
    queue->work -= instrument_of(run, step)->duration;
    run->steps[step].wanted = false;
    struct step_request *request = NEW(struct step_request);
    *request = (struct step_request){.waiter.end = on_step_ended, .run = run, .step = step};
    LIST_INSERT_HEAD(&run->requests, request, entry);
    source_request(sources_get(cycle->sources, cycle->config->steps[step]),
                   cycle->present.flags & (REQUEST_URGENT | REQUEST_BY_TRIGGER), &request->waiter);
}

/* A step that fails at once keeps its driver until the next call, so that a long list on a dead
 * link does not hold up the loop. */
bool cycle_run_continue(struct cycle_run *run)
{
    while (run->next_line < run->step_count && run->steps[run->next_line].ended)
        hand_over_line(run);
    struct hardware_use use = {0};
    const struct step_request *request;
    LIST_FOREACH (request, &run->requests, entry)
        add_use(&use, instrument_of(run, request->step));
    bool goes_on = !LIST_EMPTY(&run->requests);
    for (struct step_queue *queue; (queue = next_queue(run, &use)); goes_on = true) {
        add_use(&use, instrument_of(run, queue->first));
        request_first(run, queue);
    }
    return goes_on;
}

static bool lacks_a_reading(const struct cycle_run *run, const struct instrument_config *instrument)
{
    for (uint32_t i = 0; i < instrument->channel_count; i++) {
        uint32_t number = instrument->channels[i].number;
        if (status_quality(channels_get(source_table(run->cycle), number)->status) ==
            QUALITY_WAITING)
            return true;
    }
    return false;
}

void cycle_run_follow_reload(struct cycle_run *run)
{
    for (uint32_t step = 0; step < run->step_count; step++)
        if (run->steps[step].ended && lacks_a_reading(run, instrument_of(run, step)))
            run->steps[step].wanted = true;
    hold_power(run, config_of(run)->uses_driver);
    fill_queues(run);
    timer_at(run->timer, 0);
}

struct cycle_run *cycle_run_new(struct source *cycle, struct timer *timer,
                                run_line_handler *take_line)
{
    struct cycle_run *run = NEW(struct cycle_run);
    *run = (struct cycle_run){.cycle = cycle,
                              .timer = timer,
                              .take_line = take_line,
                              .steps = xcalloc(cycle->config->step_count, sizeof *run->steps),
                              .step_count = cycle->config->step_count};
    run->result = (struct run_result){.step_count = run->step_count,
                                      .code = RESULT_DONE,
                                      .causes = xcalloc(run->step_count, sizeof(char *))};
    for (uint32_t step = 0; step < run->step_count; step++)
        run->steps[step].wanted = true;
    hold_power(run, config_of(run)->uses_driver);
    fill_queues(run);
    return run;
}

const struct run_result *cycle_run_result(const struct cycle_run *run)
{
    return &run->result;
}

void run_result_clear(struct run_result *result)
{
    for (uint32_t step = 0; step < result->step_count; step++)
        free(result->causes[step]);
    free(result->causes);
    *result = (struct run_result){0};
}

void cycle_run_free(struct cycle_run *run, struct run_result *kept)
{
    while (run->next_line < run->step_count)
        hand_over_line(run);
    for (struct step_request *request = LIST_FIRST(&run->requests), *next; request;
         request = next) {
        next = LIST_NEXT(request, entry);
        waiter_leave(&request->waiter);
        free(request);
    }
    hold_power(run, NULL);
    run_result_clear(kept ? kept : &run->result);
    if (kept)
        *kept = run->result;
    free(run->queues);
    free(run->steps);
    free(run);
}
