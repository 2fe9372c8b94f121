/* A cycle at work: when it runs, where its lines go, and what its channels say. The steps of a run
 * are cycle_run.c's. */
#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/engine/cycle_run.h"
#include "gateway/engine/drivers.h"
#include "gateway/engine/schedule.h"
#include "gateway/loader/loader.h"
#include "gateway/storage/results_file.h"
#include "gateway/storage/results_folder.h"
#include "proto/bytes.h"

/* Steps fail at once while a link is down, and must not fill the disk with their errors. */
#define REST_AFTER_NOTHING SECOND

/* Only a run that was asked for waits in WRITING. */
enum cycle_state { IDLE, MEASURING, WRITING };

/* A run that has ended, and counts once its lines can be read. */
struct unsaved_run {
    TAILQ_ENTRY(unsaved_run) entry;
    struct cycle *cycle;
    struct waiter waiter;
    bool saved, requested;
    nanos began, ended;
    uint32_t failed;
};

struct cycle {
    struct source source;
    enum cycle_state state;
    struct cycle_run *run; /* while MEASURING */
    nanos began;           /* the latest run; 0 if that was broken off */
    struct schedule schedule;
    struct timer *timer;
    struct run_result last_result;
    bool reloaded;      /* since the last review */
    bool starts_afresh; /* likewise; what its channels say of the last run no longer holds */

    struct results_file *results;  /* or NULL */
    struct results_folder *folder; /* or NULL */
    struct waiter for_results, for_folder;
    bool lost_a_line; /* of the latest run, in `results` */

    TAILQ_HEAD(unsaved_runs, unsaved_run) unsaved;
    uint32_t unsaved_count;
    struct timer *counting, *first_turn;
    uint64_t runs;
    double progress;
};

static const struct cycle_config *config_of(const struct cycle *cycle)
{
    return cycle->source.config->settings;
}

static const char *disk_fault(const struct cycle *cycle)
{
    const char *fault = cycle->results ? results_file_fault(cycle->results) : "";
    return !*fault && cycle->folder ? results_folder_fault(cycle->folder) : fault;
}

/* A step that failed in the last run is no fault once it is out of service. */
static const char *step_fault(const struct cycle *cycle)
{
    const struct run_result *result = &cycle->last_result;
    const struct source *source = &cycle->source;
    for (uint32_t step = 0; result->failed && step < result->step_count; step++)
        if (result->causes[step] &&
            drivers_has_in_service(source_drivers(source), source->config->steps[step]->instrument))
            return result->causes[step];
    return "";
}

/* Its channels. */

static void publish(const struct cycle *cycle, enum cycle_channel channel, double value)
{
    const struct source_config *config = cycle->source.config;
    if (config->channel_count)
        channels_publish_one(source_table(&cycle->source), &config->channels[channel],
                             (struct reading){value, QUALITY_GOOD}, clock_now());
}

static void set_progress(struct cycle *cycle, double progress)
{
    const struct source *source = &cycle->source;
    cycle->progress = progress;
    if (!source_is_stopped(source) || !request_list_is_empty(&source->present))
        publish(cycle, CYCLE_PROGRESS, progress);
}

static bool shows(const struct cycle *cycle, enum cycle_channel channel, enum quality quality)
{
    uint32_t number = cycle->source.config->channels[channel].number;
    return status_quality(channels_get(source_table(&cycle->source), number)->status) == quality;
}

/* The count and the progress are always known. The other two wait for the end of a run. */
static void review_channels(const struct cycle *cycle)
{
    const struct source *source = &cycle->source;
    if (!source->config->channel_count)
        return;
    if (cycle->starts_afresh ||
        (!source_is_stopped(source) && shows(cycle, CYCLE_RUNS, QUALITY_STOPPED)))
        channels_mark(source_table(source), source->config, QUALITY_WAITING);
    if (source_is_stopped(source)) {
        if (shows(cycle, CYCLE_RUNS, QUALITY_WAITING))
            channels_mark(source_table(source), source->config, QUALITY_STOPPED);
        return;
    }
    if (shows(cycle, CYCLE_RUNS, QUALITY_WAITING))
        publish(cycle, CYCLE_RUNS, (double)cycle->runs);
    if (shows(cycle, CYCLE_PROGRESS, QUALITY_WAITING))
        publish(cycle, CYCLE_PROGRESS, cycle->progress);
}

/* The history follows the channels only from after the first review, and would lack those values.
 */
static void on_first_turn(void *context)
{
    const struct cycle *cycle = context;
    if (!cycle->source.config->channel_count || !shows(cycle, CYCLE_RUNS, QUALITY_GOOD))
        return;
    publish(cycle, CYCLE_RUNS, (double)cycle->runs);
    if (cycle->state == IDLE)
        publish(cycle, CYCLE_PROGRESS, cycle->progress);
}

/* One publication, so that whoever sees the count rise also sees that run's figures. */
static void count_run(struct cycle *cycle, const struct unsaved_run *run)
{
    const struct source *source = &cycle->source;
    cycle->runs++;
    if (run->began == cycle->began)
        cycle->progress = 1;
    const struct reading readings[] = {
        [CYCLE_RUNS] = {(double)cycle->runs, QUALITY_GOOD},
        [CYCLE_PROGRESS] = {cycle->progress, QUALITY_GOOD},
        [CYCLE_FAILED] = {run->failed, QUALITY_GOOD},
        [CYCLE_DURATION] = {to_seconds(run->ended - run->began), QUALITY_GOOD}};
    if (!source_is_stopped(source) || run->requested)
        channels_publish(source_table(source), source->config, readings, clock_now());
}

static void forget_unsaved(struct cycle *cycle, struct unsaved_run *run)
{
    TAILQ_REMOVE(&cycle->unsaved, run, entry);
    cycle->unsaved_count--;
    waiter_leave(&run->waiter);
    free(run);
}

static void forget_all_unsaved(struct cycle *cycle)
{
    for (struct unsaved_run *run = TAILQ_FIRST(&cycle->unsaved), *next; run; run = next) {
        next = TAILQ_NEXT(run, entry);
        forget_unsaved(cycle, run);
    }
}

static void count_saved_runs(void *context)
{
    struct cycle *cycle = context;
    struct unsaved_run *run = TAILQ_FIRST(&cycle->unsaved);
    for (struct unsaved_run *next; run && !run->waiter.list; run = next) {
        next = TAILQ_NEXT(run, entry);
        if (run->saved)
            count_run(cycle, run);
        forget_unsaved(cycle, run);
    }
}

static void on_run_saved(struct waiter *waiter, const struct outcome *outcome)
{
    struct unsaved_run *run = CONTAINER_OF(waiter, struct unsaved_run, waiter);
    run->saved = outcome->code == RESULT_DONE;
    timer_at(run->cycle->counting, 0);
}

/* Returns the waiter to end once the lines can be read. */
static struct waiter *add_unsaved_run(struct cycle *cycle)
{
    /* A last one that got no file is of no more use. Otherwise the oldest makes room. */
    struct unsaved_run *last = TAILQ_LAST(&cycle->unsaved, unsaved_runs);
    if (last && !last->waiter.list && !last->saved)
        forget_unsaved(cycle, last);
    else if (cycle->unsaved_count > MAX_WAITING_RUNS)
        forget_unsaved(cycle, TAILQ_FIRST(&cycle->unsaved));
    struct unsaved_run *run = NEW(struct unsaved_run);
    *run = (struct unsaved_run){.cycle = cycle,
                                .waiter.end = on_run_saved,
                                .requested = !request_list_is_empty(&cycle->source.present),
                                .began = cycle->began,
                                .ended = clock_now(),
                                .failed = cycle->last_result.failed};
    TAILQ_INSERT_TAIL(&cycle->unsaved, run, entry);
    cycle->unsaved_count++;
    return &run->waiter;
}

/* A run. */

static void take_line(struct source *source, const char *line)
{
    struct cycle *cycle = (struct cycle *)source;
    /* With `overlap`, nearly all the lines of a run may come at once. */
    uint32_t burst = config_of(cycle)->overlap ? source->config->step_count : 0;
    if (cycle->results)
        cycle->lost_a_line |= !results_file_add(cycle->results, line, burst);
    if (cycle->folder)
        results_folder_add(cycle->folder, line);
}

static void begin_run(struct cycle *cycle)
{
    request_list_move(&cycle->source.next, &cycle->source.present);
    schedule_begin(&cycle->schedule, cycle->source.config->period, clock_now());
    cycle->state = MEASURING;
    cycle->began = clock_now();
    cycle->lost_a_line = false;
    cycle->run = cycle_run_new(&cycle->source, cycle->timer, take_line);
    if (cycle->folder)
        results_folder_begin_run(cycle->folder, clock_unix());
    set_progress(cycle, 0);
}

static void end_measuring(struct cycle *cycle, struct run_result *kept)
{
    cycle_run_free(cycle->run, kept);
    cycle->run = NULL;
}

static void save_complete_run(struct cycle *cycle)
{
    struct waiter *saved = add_unsaved_run(cycle);
    if (cycle->folder) {
        results_folder_keep_run(cycle->folder);
        results_folder_end_run(cycle->folder, saved);
    } else if (cycle->results && !cycle->lost_a_line) {
        results_file_await_lines(cycle->results, saved);
    } else {
        on_run_saved(saved,
                     &(struct outcome){.code = cycle->results ? RESULT_NOT_GOOD : RESULT_DONE});
    }
}

/* A run in which nothing could be measured is no set of readings, so it does not count. One whose
 * steps are all out of service has done all that it should, and does. */
static bool is_complete(const struct run_result *result)
{
    return result->any_measured || !result->failed;
}

static void end_steps(struct cycle *cycle)
{
    end_measuring(cycle, &cycle->last_result);
    cycle->state = WRITING;
    if (is_complete(&cycle->last_result)) {
        save_complete_run(cycle);
    } else {
        if (cycle->folder)
            results_folder_end_run(cycle->folder, NULL);
        set_progress(cycle, 0);
        publish(cycle, CYCLE_FAILED, cycle->last_result.failed);
    }
    /* Only a request waits for the disk. */
    bool waits = !request_list_is_empty(&cycle->source.present);
    if (cycle->results)
        results_file_flush(cycle->results, waits ? &cycle->for_results : NULL);
    if (cycle->folder && waits)
        results_folder_await(cycle->folder, &cycle->for_folder);
}

static void continue_run(struct cycle *cycle)
{
    const struct run_result *result = cycle_run_result(cycle->run);
    uint32_t count = cycle->source.config->step_count;
    bool goes_on = cycle_run_continue(cycle->run);
    if (cycle->folder && result->any_measured)
        results_folder_keep_run(cycle->folder);
    /* It reaches 1 only together with the count. */
    double progress = (double)MIN(result->ended, count - 1) / count;
    if (progress != cycle->progress)
        set_progress(cycle, progress);
    if (!goes_on)
        end_steps(cycle);
}

/* A request that got no reading is never done, though its run may count. */
static struct outcome outcome_of_run(const struct cycle *cycle)
{
    const struct run_result *result = &cycle->last_result;
    const char *cause = disk_fault(cycle);
    if (!*cause && result->failed)
        cause = result->causes[result->first_failed];
    else if (!*cause && !result->any_measured)
        cause = "every step is out of service";
    enum result_code code = !is_complete(result) ? result->code
                            : *cause             ? RESULT_NOT_GOOD
                                                 : RESULT_DONE;
    return (struct outcome){.code = code, .cause = cause, .measured = result->any_measured};
}

static void end_run(struct cycle *cycle)
{
    const struct run_result *result = &cycle->last_result;
    cycle->state = IDLE;
    cycle->schedule.rest_until = result->any_measured ? 0 : clock_now() + REST_AFTER_NOTHING;
    count_saved_runs(cycle);
    struct outcome outcome = outcome_of_run(cycle);
    request_list_complete(&cycle->source.present, &outcome);
    source_review(&cycle->source);
}

static void on_timer(void *context)
{
    struct cycle *cycle = context;
    if (cycle->state == IDLE)
        begin_run(cycle);
    if (cycle->state == MEASURING)
        continue_run(cycle);
    if (cycle->state == WRITING && !cycle->for_results.list && !cycle->for_folder.list)
        end_run(cycle);
}

static void on_results_written(struct waiter *waiter, const struct outcome *outcome)
{
    timer_at(CONTAINER_OF(waiter, struct cycle, for_results)->timer, 0);
}

static void on_folder_written(struct waiter *waiter, const struct outcome *outcome)
{
    timer_at(CONTAINER_OF(waiter, struct cycle, for_folder)->timer, 0);
}

/* `config` is the one that the run has had. */
static void break_off(struct cycle *cycle, const struct source_config *config, const char *reason)
{
    waiter_leave(&cycle->for_results);
    waiter_leave(&cycle->for_folder);
    cycle->state = IDLE;
    timer_at(cycle->timer, NEVER);
    if (!cycle->run)
        return;
    const struct run_result *result = cycle_run_result(cycle->run);
    log_warning("cycle %s: the run was broken off after %u of %u steps, as %s", config->name,
                result->ended, config->step_count, reason);
    if (cycle->folder && result->any_measured)
        results_folder_keep_run(cycle->folder);
    end_measuring(cycle, NULL);
    if (cycle->folder)
        results_folder_end_run(cycle->folder, NULL);
    cycle->began = 0;
    cycle->progress = 0;
    cycle->starts_afresh = true;
}

/* The row of the table. */

static void review(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    if (cycle->reloaded && cycle->run)
        cycle_run_follow_reload(cycle->run);
    review_channels(cycle);
    cycle->reloaded = cycle->starts_afresh = false;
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

/* A stop ends a run that no one asked for. */
static void follow_run(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    if (source_is_stopped(source) && request_list_is_empty(&source->present)) {
        break_off(cycle, source->config, "periodic acquisition was stopped");
        cycle->began = 0;
        cycle->progress = 0;
    }
    schedule_make_due(&cycle->schedule, clock_now());
}

static void stop_cycle(struct source *source)
{
    break_off((struct cycle *)source, source->config, "the gateway is stopping");
}

static void open_files(struct cycle *cycle)
{
    const struct source *source = &cycle->source;
    const struct cycle_config *config = config_of(cycle);
    if (config->results)
        cycle->results =
            results_file_new(source_loop(source), config->results, source->config->name);
    if (config->results_dir)
        cycle->folder =
            results_folder_new(source_loop(source), config->results_dir, source->config->name);
}

static void close_files(struct cycle *cycle)
{
    forget_all_unsaved(cycle);
    results_file_free(cycle->results);
    results_folder_free(cycle->folder);
    cycle->results = NULL;
    cycle->folder = NULL;
}

static void open_cycle(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    cycle->schedule.due = clock_now();
    cycle->timer = timer_new(source_loop(source), on_timer, cycle);
    cycle->counting = timer_new(source_loop(source), count_saved_runs, cycle);
    cycle->first_turn = timer_new(source_loop(source), on_first_turn, cycle);
    timer_at(cycle->first_turn, 0);
    cycle->for_results.end = on_results_written;
    cycle->for_folder.end = on_folder_written;
    TAILQ_INIT(&cycle->unsaved);
    open_files(cycle);
}

static void close_cycle(struct source *source)
{
    struct cycle *cycle = (struct cycle *)source;
    break_off(cycle, source->config, "a reload removed the cycle");
    close_files(cycle);
    run_result_clear(&cycle->last_result);
    timer_free(cycle->counting);
    timer_free(cycle->first_turn);
    timer_free(cycle->timer);
}

static bool has_same_steps(const struct source_config *a, const struct source_config *b)
{
    bool same = a->step_count == b->step_count;
    for (uint32_t i = 0; i < a->step_count && same; i++)
        same = strcmp(a->steps[i]->name, b->steps[i]->name) == 0;
    return same;
}

static bool is_same_path(const char *a, const char *b)
{
    return a && b ? strcmp(a, b) == 0 : a == b;
}

static bool has_changed_step(const struct source_config *a, const struct source_config *b)
{
    for (uint32_t i = 0; i < a->step_count; i++)
        if (a->steps[i]->fingerprint != b->steps[i]->fingerprint)
            return true;
    return false;
}

/* Every cycle that keeps its name comes here, so that its count of runs goes on. */
static bool reconfigure(struct source *source, const struct source_config *earlier)
{
    struct cycle *cycle = (struct cycle *)source;
    const struct cycle_config *old = earlier->settings, *config = config_of(cycle);
    bool same_steps = has_same_steps(earlier, source->config);
    bool same_files = is_same_path(old->results, config->results) &&
                      is_same_path(old->results_dir, config->results_dir);
    cycle->reloaded = true;
    if (!same_steps || !same_files) {
        break_off(cycle, earlier,
                  same_steps ? "a reload changed where its results go"
                             : "a reload changed its steps");
        request_list_move(&source->present, &source->next);
        forget_all_unsaved(cycle);
        cycle->starts_afresh = true;
        cycle->progress = 0;
        run_result_clear(&cycle->last_result);
    }
    /* Its further steps would pass for readings that were asked for, and stay good for ever. */
    if (source->config->period == NEVER && earlier->period != NEVER &&
        request_list_is_empty(&source->present))
        break_off(cycle, earlier, "a reload made the cycle manual");
    if (!same_files) {
        close_files(cycle);
        open_files(cycle);
    }
    /* A changed instrument has lost its readings, and should not wait a whole period for more. */
    if (cycle->starts_afresh || source->config->period != earlier->period ||
        (!cycle->run && has_changed_step(earlier, source->config)))
        schedule_make_due(&cycle->schedule, clock_now());
    return true;
}

static void get_status(const struct source *source, struct source_status *status)
{
    const struct cycle *cycle = (const struct cycle *)source;
    const char *fault = disk_fault(cycle);
    status->cause = *fault ? fault : step_fault(cycle);
    status->is_running = cycle->run;
    status->steps_done = cycle->run ? cycle_run_result(cycle->run)->ended : 0;
    if (!*status->cause && source->config->channel_count && shows(cycle, CYCLE_RUNS, QUALITY_STALE))
        status->cause = "no run was completed within max_age";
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
    .stop = stop_cycle,
    .status = get_status,
};
