/* A cycle at work: it asks its instruments to measure, one after the other, and writes a line for
 * each. */
#include "gateway/base/text.h"
#include "gateway/engine/drivers.h"
#include "gateway/engine/schedule.h"
#include "gateway/engine/sources.h"
#include "gateway/loader/loader.h"
#include "gateway/storage/results_file.h"
#include "proto/bytes.h"

/* Steps fail at once while a link is down, and must not fill the disk with their errors. */
#define REST_AFTER_NOTHING SECOND

/* A run goes down this list, and from STEP_ENDED back to MEASURING for each further step. The
 * timer leads out of every state but MEASURING and WRITING, which the waiter ends. */
enum cycle_state { IDLE, MEASURING, STEP_ENDED, WRITING, RUN_ENDED };

struct run_result {
    bool any_measured;
    enum result_code code; /* of its first step that was not good */
    char cause[MAX_NAME + 200];
};

struct cycle {
    struct source source;
    enum cycle_state state;
    uint32_t step; /* while it is measured, and until the next */
    struct schedule schedule;
    struct timer *timer;
    struct waiter waiter;
    struct results_file *results; /* or NULL */
    struct run_result result, last_result;
};

static const struct cycle_config *config_of(const struct cycle *cycle)
{
    return cycle->source.config->settings;
}

static void for_each_driver(const struct cycle *cycle, void (*act)(struct drivers *, uint16_t))
{
    for (uint16_t driver = 0; driver < (uint16_t)MAX_DRIVERS; driver++)
        if (config_of(cycle)->uses_driver[driver])
            act(source_drivers(&cycle->source), driver);
}

static const char *cause_of(const struct cycle *cycle)
{
    const char *fault = cycle->results ? results_file_fault(cycle->results) : "";
    return *fault ? fault : cycle->last_result.cause;
}

static void request_step(struct cycle *cycle)
{
    const struct source *source = &cycle->source;
    cycle->state = MEASURING;
    source_request(sources_get(source->sources, source->config->steps[cycle->step]),
                   source->present.flags & (REQUEST_URGENT | REQUEST_BY_TRIGGER), &cycle->waiter);
}

static void begin_run(struct cycle *cycle)
{
    request_list_move(&cycle->source.next, &cycle->source.present);
    schedule_begin(&cycle->schedule, cycle->source.config->period, clock_now());
    cycle->result = (struct run_result){.code = RESULT_DONE};
    cycle->step = 0;
    for_each_driver(cycle, driver_hold_power);
    request_step(cycle);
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
    const struct source_config *step = cycle->source.config->steps[cycle->step];
    struct run_result *result = &cycle->result;
    write_line(cycle, step->instrument, outcome);
    result->any_measured |= outcome->measured;
    if (outcome->code != RESULT_DONE && result->code == RESULT_DONE) {
        result->code = outcome->code;
        text_format(result->cause, sizeof result->cause, "%s: %s", step->name, outcome->cause);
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
    const struct run_result *result = &cycle->result;
    cycle->state = IDLE;
    cycle->last_result = *result;
    cycle->schedule.rest_until = result->any_measured ? 0 : clock_now() + REST_AFTER_NOTHING;
    const char *cause = cause_of(cycle);
    enum result_code code = !result->any_measured ? result->code
                            : *cause              ? RESULT_NOT_GOOD
                                                  : RESULT_DONE;
    request_list_complete(
        &cycle->source.present,
        &(struct outcome){.code = code, .cause = cause, .measured = result->any_measured});
    source_review(&cycle->source);
}

static void end_steps(struct cycle *cycle)
{
    for_each_driver(cycle, driver_release_power);
    cycle->state = WRITING;
    /* Only a request waits for the disk. */
    bool waits = cycle->results && !request_list_is_empty(&cycle->source.present);
    if (cycle->results)
        results_file_flush(cycle->results, waits ? &cycle->waiter : NULL);
    if (!waits)
        end_run(cycle);
}

static void on_timer(void *context)
{
    struct cycle *cycle = context;
    if (cycle->state == IDLE)
        begin_run(cycle);
    else if (cycle->state == RUN_ENDED)
        end_run(cycle);
    else if (++cycle->step < cycle->source.config->step_count)
        request_step(cycle);
    else
        end_steps(cycle);
}

static void review(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    if (cycle->state != IDLE)
        return;
    if (!request_list_is_empty(&source->next))
        timer_at(cycle->timer, 0);
    else if (source_is_periodic(source))
        timer_at(cycle->timer,
                 schedule_next(&cycle->schedule, source->config->period, clock_now()));
    else
        timer_at(cycle->timer, NEVER);
}

static void abandon_run(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    if (cycle->state == MEASURING || cycle->state == STEP_ENDED)
        for_each_driver(cycle, driver_release_power);
    waiter_leave(&cycle->waiter);
    cycle->state = IDLE;
}

/* A stop ends a run that no one asked for. */
static void follow_run(struct source *source)
{
    if (source_is_stopped(source) && request_list_is_empty(&source->present))
        abandon_run(source);
    schedule_make_due(&((struct cycle *)source)->schedule, clock_now());
}

static void open_cycle(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    const char *results = config_of(cycle)->results;
    cycle->schedule.due = clock_now();
    cycle->timer = timer_new(source_loop(source), on_timer, cycle);
    cycle->waiter.end = on_wait_over;
    if (results)
        cycle->results = results_file_new(source_loop(source), results, source->config->name);
}

static void close_cycle(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    abandon_run(source);
    results_file_free(cycle->results);
    timer_free(cycle->timer);
}

static bool reconfigure(struct source *source, const struct source_config *earlier)
{
    /* Its further steps would pass for readings that were asked for, and stay good for ever. */
    if (source->config->period == NEVER && earlier->period != NEVER &&
        request_list_is_empty(&source->present))
        abandon_run(source);
    if (source->config->period != earlier->period)
        schedule_make_due(&((struct cycle *)source)->schedule, clock_now());
    return true;
}

static void get_status(const struct source *source, struct source_status *status)
{
    status->cause = cause_of((const struct cycle *)source);
}

const struct source_kind cycle_kind = {
    .section = "cycle",
    .is_numbered = true,
    .load = load_cycle,
    .link = link_cycles,
    .print_plan = print_cycle_plan,
    .state_size = sizeof(struct cycle),
    .open = open_cycle,
    .close = close_cycle,
    .review = review,
    .reconfigure = reconfigure,
    .follow_run = follow_run,
    .stop = abandon_run,
    .status = get_status,
};
