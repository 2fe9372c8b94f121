/* The loop gathers readings into batches, and the history's own thread gives them to a store. The
 * loop never touches the disk, which may hang. */
#include <errno.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "adapters/common/history.h"
#include "adapters/history/store.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

#define RETRY_INTERVAL (5 * SECOND)

enum {
    BATCH_ENTRIES = 1 << 17, /* a batch that has this many does not wait for its time */
    BYTES_FOR_A_CHANNEL = 2000,
    DISK_TIMEOUT_S = 5, /* after this a request fails, and the disk counts as hung */
    PROBE_TIMEOUT_MS = 2000,
    MAX_HUNG_PROBES = 4,
};

struct history_settings {
    const char *file;
    uint64_t limit;
    nanos batch;
    int write_errno; /* why `check` found that the file cannot be written, or 0 */
};

/* The one job at a time that writes. The thread owns it while `running`. */
struct write_job {
    bool running;
    struct batch_queue batches;
    uint64_t limit;
    bool more;      /* the store has more to do */
    int save_errno; /* of the last job, if readings could not be kept */
    struct store_status status;
};

/* It outlives its section until the last batch is written. A reload that changes `limit` or `batch`
 * closes the section and opens another, which takes the recorder over. */
struct recorder {
    struct history_file registration; /* first, so that both have one address */
    struct engine *engine;            /* NULL while it is closed */
    struct loop *loop;
    const struct history_settings *settings;
    char *file;
    struct history_store *store; /* the thread's */
    struct feed *feed;
    struct observer observer;
    struct timer *batch_timer, *retry_timer, *hang_timer;

    struct history_batch *batch; /* the one that is being filled */
    nanos batch_began;
    nanos clock_offset;         /* the wall clock less the monotonic one */
    nanos stepped_to;           /* what it read after its last step, or 0 */
    struct batch_queue waiting; /* for the thread */
    struct write_job job;
    size_t entries_in_job;
    unsigned jobs; /* with the thread, reads included */
    bool hung;

    nanos closed_at; /* Unix time */
    TAILQ_ENTRY(recorder) entry;

    struct store_status status; /* as the thread last gave it */
    uint64_t overruns, losses_logged;
    struct throttle fault_throttle, loss_throttle;
    struct counter_set counter_set;
};

/* Those whose last write has not been started. */
static TAILQ_HEAD(, recorder) closed_recorders = TAILQ_HEAD_INITIALIZER(closed_recorders);

static const struct key keys[] = {
    {KEY(struct history_settings, file, key_path), .required = true,
     .doc = "The SQLite file. It is made if there is none, but its folder must exist"},
    {KEY(struct history_settings, limit, key_size), .fallback = "500M", .min = 1e6, .max = 16e9,
     .doc = "The most that the file may take, from 1M to 16G"},
    {KEY(struct history_settings, batch, key_duration), .fallback = "30s", .min = 0.1, .max = 3600,
     .doc = "How often to write. A crash loses at most this much, and a longer time spares a "
            "flash card"},
    {0},
};

#define HISTORY_COUNTER(field, text) \
    COUNTER_NAMED(#field, struct recorder, status.counts.field, text)

static const struct counter counters[] = {
    HISTORY_COUNTER(batches, "Batches written to the file"),
    HISTORY_COUNTER(readings, "Readings and losses of quality written to the file"),
    HISTORY_COUNTER(readings_lost, "Those dropped because the file could not be written for long"),
    COUNTER(struct recorder, overruns, "Those dropped because the disk was too slow"),
    HISTORY_COUNTER(failures, "Failures to open, read or write the file"),
    HISTORY_COUNTER(rebuilds, "Times that a damaged file was put aside"),
    HISTORY_COUNTER(damaged_chunks, "Pieces of the file passed over for a wrong checksum"),
    HISTORY_COUNTER(merges, "Times that older readings were joined or thinned"),
    {0},
};

/* The log */

/* While readings are being dropped, it logs a total every ten minutes. `final` gives the rest. */
static void log_losses(struct recorder *recorder, bool final)
{
    uint64_t lost = recorder->status.counts.readings_lost + recorder->overruns;
    if (lost == recorder->losses_logged ||
        !(final || throttle_allows(&recorder->loss_throttle, 1, 600 * SECOND)))
        return;
    log_error("[history] lost %" PRIu64 " readings, since too many were waiting for %s",
              lost - recorder->losses_logged, recorder->file);
    recorder->losses_logged = lost;
}

static void log_unit_changes(const struct unit_changes *changes, uint64_t count)
{
    char others[64] = "";
    if (count > 1)
        text_format(others, sizeof others, "; so do %" PRIu64 " more channels", count - 1);
    log_info(
        "[history] %s starts a new line in the unit \"%s\", and the old one is under unit=%s%s",
        changes->name, changes->new_unit, changes->old_unit, others);
}

static void take_status(struct recorder *recorder, const struct store_status *now)
{
    const struct store_status *before = &recorder->status;
    const char *file = recorder->file;
    if (now->counts.rebuilds > before->counts.rebuilds)
        log_error("[history] %s was damaged, and is now %s" DAMAGED_SUFFIX "; a new file has what "
                  "could be read of it",
                  file, file);
    if (now->pending_was_damaged && !before->pending_was_damaged)
        log_error("[history] %s" PENDING_SUFFIX
                  " was damaged, so the last readings of an earlier run are lost",
                  file);
    if (now->unit_changes.count > before->unit_changes.count)
        log_unit_changes(&now->unit_changes, now->unit_changes.count - before->unit_changes.count);
    if (now->error[0] && strcmp(now->error, before->error) != 0 &&
        throttle_allows(&recorder->fault_throttle, 5, 600 * SECOND))
        log_warning("[history] cannot write %s: %s; measuring goes on, and it keeps trying", file,
                    now->error);
    bool recovered = !now->error[0] && (before->error[0] || recorder->hung);
    if (recovered && !recorder->fault_throttle.left_out)
        log_info("[history] writes %s again", file);
    recorder->status = *now;
    log_losses(recorder, recovered);
}

static size_t unwritten_entries(const struct recorder *recorder)
{
    return recorder->status.unwritten + recorder->entries_in_job +
           batches_entries(&recorder->waiting) + recorder->batch->count;
}

/* Jobs for the thread */

static void on_hang(void *context)
{
    struct recorder *recorder = context;
    recorder->hung = true;
    if (throttle_allows(&recorder->fault_throttle, 5, 600 * SECOND))
        log_warning(
            "[history] cannot write %s: the disk has not answered for %d s; measuring goes on",
            recorder->file, DISK_TIMEOUT_S);
}

static void start_job(struct recorder *recorder, void (*work)(void *), void (*done)(void *),
                      void *context)
{
    if (recorder->jobs++ == 0)
        timer_after(recorder->hang_timer, DISK_TIMEOUT_S * SECOND);
    loop_offload_for(recorder->loop, WORK_HISTORY, recorder->file, work, done, context);
}

static void end_job(struct recorder *recorder, const struct store_status *status)
{
    take_status(recorder, status);
    recorder->hung = false;
    timer_at(recorder->hang_timer,
             --recorder->jobs ? clock_now() + DISK_TIMEOUT_S * SECOND : NEVER);
}

static void start_write_job(struct recorder *recorder, void (*work)(void *), void (*done)(void *))
{
    recorder->job.running = true;
    if (recorder->engine)
        recorder->job.limit = recorder->settings->limit;
    recorder->entries_in_job = batches_entries(&recorder->waiting);
    batches_move(&recorder->job.batches, &recorder->waiting);
    timer_at(recorder->retry_timer, NEVER);
    start_job(recorder, work, done, recorder);
}

/* The next three run on the thread. */

static void hand_over_batches(void *context)
{
    struct recorder *recorder = context;
    store_set_limit(recorder->store, recorder->job.limit);
    for (struct history_batch *batch; (batch = batches_pop(&recorder->job.batches));)
        store_add(recorder->store, batch);
    recorder->job.more = true;
    recorder->job.status = store_status(recorder->store);
}

static void write_step(void *context)
{
    struct recorder *recorder = context;
    hand_over_batches(recorder);
    recorder->job.more = store_step(recorder->store);
    recorder->job.status = store_status(recorder->store);
}

static void write_last(void *context)
{
    struct recorder *recorder = context;
    hand_over_batches(recorder);
    recorder->job.save_errno = store_finish(recorder->store) ? 0 : errno;
    recorder->job.status = store_status(recorder->store);
    store_free(recorder->store);
}

static void on_last_written(void *context)
{
    struct recorder *recorder = context;
    end_job(recorder, &recorder->job.status);
    log_losses(recorder, true);
    const struct store_status *status = &recorder->status;
    if (status->unwritten && recorder->job.save_errno)
        log_error(
            "[history] lost %zu readings, since it could write neither %s nor its " PENDING_SUFFIX
            " file: %s",
            status->unwritten, recorder->file, strerror(recorder->job.save_errno));
    else if (status->unwritten)
        log_info("[history] keeps %zu readings in %s" PENDING_SUFFIX
                 " until the file is next opened",
                 status->unwritten, recorder->file);
    timer_free(recorder->batch_timer);
    timer_free(recorder->retry_timer);
    timer_free(recorder->hang_timer);
    batch_free(recorder->batch);
    free(recorder->file);
    free(recorder);
}

static void on_written(void *context);

static void write_soon(void *context)
{
    struct recorder *recorder = context;
    if (!recorder->job.running)
        start_write_job(recorder, write_step, on_written);
}

static void on_written(void *context)
{
    struct recorder *recorder = context;
    recorder->job.running = false;
    recorder->entries_in_job = 0;
    end_job(recorder, &recorder->job.status);
    if (!recorder->engine) {
        /* Jobs on one file keep their order, so this ends before another recorder opens it. */
        TAILQ_REMOVE(&closed_recorders, recorder, entry);
        start_write_job(recorder, write_last, on_last_written);
    } else if (recorder->job.more || !STAILQ_EMPTY(&recorder->waiting)) {
        write_soon(recorder);
    } else if (recorder->status.error[0]) {
        timer_after(recorder->retry_timer, MIN(RETRY_INTERVAL, recorder->settings->batch));
    }
}

/* Batches */

static millis to_millis(nanos unix_time)
{
    return MAX(unix_time, 0) / MILLISECOND;
}

/* Queues the batch for the thread, and begins one for `names`. */
static void end_batch(struct recorder *recorder, struct series_names *names)
{
    struct history_batch *batch = recorder->batch;
    nanos now = clock_now();
    batch->ends = MAX(batch->ends, to_millis(now + recorder->clock_offset));
    batch->duration = now / MILLISECOND - recorder->batch_began / MILLISECOND;
    recorder->batch = batch_new(names);
    recorder->batch_began = now;
    recorder->overruns += batches_push(&recorder->waiting, batch);
    log_losses(recorder, false);
}

static void write_batch(struct recorder *recorder)
{
    end_batch(recorder, recorder->batch->names);
    write_soon(recorder);
}

/* A step of the wall clock ends the batch on the old clock, and every channel has a gap there. */
static void follow_clock(struct recorder *recorder)
{
    nanos offset = recorder->clock_offset, step = clock_take_step(&offset);
    if (step) {
        log_info(
            "[history] the clock has stepped by %+.0f s; readings keep the times that it gave them",
            to_seconds(step));
        write_batch(recorder);
        recorder->batch->follows_break = true;
        recorder->stepped_to = clock_now() + offset;
    }
    recorder->clock_offset = offset;
}

static void on_batch_time(void *context)
{
    struct recorder *recorder = context;
    follow_clock(recorder);
    if (recorder->batch->count)
        write_batch(recorder);
    timer_after(recorder->batch_timer, recorder->settings->batch);
}

/* A gap is dated by `updated` too, since a measurement that is under way will be dated before the
 * present. After a small step back of the clock, `updated` lies in the future for a while. A gap
 * that began before a step is not dated before it, since the clock never showed such a time. */
static void record(struct recorder *recorder, const struct channel *channel)
{
    nanos now = clock_unix();
    nanos time =
        channel_is_good(channel) ? channel->updated : MAX(channel->updated, recorder->stepped_to);
    batch_add(
        recorder->batch,
        (struct batch_entry){.time = to_millis(time < now + SECOND ? time : now),
                             .value = channel_is_good(channel) ? history_round(channel->value) : 0,
                             .number = (uint16_t)channel->config->number,
                             .quality = (uint8_t)status_quality(channel->status)});
    if (recorder->batch->count >= BATCH_ENTRIES)
        write_batch(recorder);
}

/* Takes each good reading, and each beginning of a time without one. */
static void on_changes(void *context)
{
    struct recorder *recorder = context;
    follow_clock(recorder);
    for (struct feed_change change; feed_next(recorder->feed, &change);) {
        unsigned wanted = channel_is_good(change.channel) ? FEED_READING : ~(unsigned)FEED_READING;
        if (change.channel->config && change.what & wanted)
            record(recorder, change.channel);
    }
}

/* A channel that a reload has removed, or given another unit, ends in a gap. */
static void on_reconfigured(void *context)
{
    struct recorder *recorder = context;
    const struct config *config = engine_config(recorder->engine);
    struct series_names *names = series_names_of(config);
    follow_clock(recorder);
    const struct series_names *old = recorder->batch->names;
    if (!series_names_equal(old, names)) {
        millis now = to_millis(clock_unix());
        for (uint32_t number = 0; number < old->span; number++) {
            const struct series_name *was = &old->channels[number];
            const struct channel_config *is =
                was->name ? config_find_channel(config, was->name) : NULL;
            if (was->name && (!is || strcmp(is->unit, was->unit) != 0))
                batch_add(recorder->batch,
                          (struct batch_entry){now, 0, (uint16_t)number, QUALITY_UNUSED});
        }
        end_batch(recorder, names);
        write_soon(recorder);
    }
    series_names_release(names);
}

/* Requests */

struct read_job {
    struct history_request request; /* first, so that both have one address */
    struct recorder *recorder;
    struct timer *timeout;
    struct store_query query;
    bool whole;
    struct store_status status;
};

static void free_read_job(struct read_job *job)
{
    timer_free(job->timeout);
    batches_clear(&job->query.newer);
    points_free(&job->query.collector.points);
    free(job);
}

/* A job that the thread has begun is freed when it ends. */
static void cancel_read(struct history_request *request)
{
    struct read_job *job = (struct read_job *)request;
    struct recorder *recorder = job->recorder;
    request->answer = NULL;
    timer_at(job->timeout, NEVER);
    if (!loop_withdraw(recorder->loop, WORK_HISTORY, job))
        return;
    if (--recorder->jobs == 0) {
        timer_at(recorder->hang_timer, NEVER);
        recorder->hung = false;
    }
    free_read_job(job);
}

static void answer_with_error(struct read_job *job, const char *cause)
{
    char error[PATH_MAX];
    text_format(error, sizeof error, "cannot read %s: %s; try again later", job->recorder->file,
                cause);
    job->request.answer(job->request.context, &(struct history_points){0}, error);
}

static void on_read_timeout(void *context)
{
    struct read_job *job = context;
    answer_with_error(job, "the disk does not answer in time");
    cancel_read(&job->request);
}

static void run_read(void *context)
{
    struct read_job *job = context;
    job->whole = store_read(job->recorder->store, &job->query);
    job->status = store_status(job->recorder->store);
}

static void on_read(void *context)
{
    struct read_job *job = context;
    end_job(job->recorder, &job->status);
    if (job->request.answer && job->whole)
        job->request.answer(job->request.context, &job->query.collector.points, NULL);
    else if (job->request.answer)
        answer_with_error(job, job->query.error);
    free_read_job(job);
}

static struct history_request *start_read(struct history_file *file, const char *name,
                                          const char *unit, struct history_selection selection)
{
    struct recorder *recorder = (struct recorder *)file;
    struct read_job *job = NEW(struct read_job);
    *job = (struct read_job){.request.cancel = cancel_read,
                             .recorder = recorder,
                             .timeout = timer_new(recorder->loop, on_read_timeout, job),
                             .query.collector.wanted = selection};
    struct store_query *query = &job->query;
    text_format(query->name, sizeof query->name, "%s", name);
    text_format(query->unit, sizeof query->unit, "%s", unit);
    follow_clock(recorder);
    STAILQ_INIT(&query->newer);
    batches_select(STAILQ_FIRST(&recorder->waiting), name, unit, &query->newer);
    batches_select(recorder->batch, name, unit, &query->newer);
    timer_after(job->timeout, DISK_TIMEOUT_S * SECOND);
    start_job(recorder, run_read, on_read, job);
    return &job->request;
}

/* Checking the section */

struct probe {
    int socket; /* for the result */
    char file[];
};

static atomic_uint probes_running;

static void *run_probe(void *context)
{
    struct probe *probe = context;
    int error = access(probe->file, W_OK) != 0 && errno != ENOENT ? errno : 0;
    if (access(dirname(probe->file), W_OK) != 0)
        error = errno;
    int socket = probe->socket;
    free(probe);
    probes_running--;
    send(socket, &error, sizeof error, MSG_NOSIGNAL);
    close(socket);
    return NULL;
}

/* Why the file or its folder cannot be written, or 0. It asks on a thread that it can abandon,
 * so that a hung disk holds up neither the start nor a reload for long. */
static int probe_file(const char *file)
{
    int sockets[2], error = ETIMEDOUT;
    if (probes_running >= MAX_HUNG_PROBES)
        return error;
    if (socketpair(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0, sockets) != 0)
        return errno;
    struct probe *probe = xcalloc(1, sizeof *probe + strlen(file) + 1);
    probe->socket = sockets[1];
    memcpy(probe->file, file, strlen(file) + 1);
    probes_running++;
    if (thread_start(run_probe, probe) != 0)
        run_probe(probe);
    if (poll(&(struct pollfd){.fd = sockets[0], .events = POLLIN}, 1, PROBE_TIMEOUT_MS) == 1)
        recv(sockets[0], &error, sizeof error, 0);
    close(sockets[0]);
    return error;
}

/* This runs while a configuration is read, which is never on the running loop. */
static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    struct history_settings *settings = self->settings;
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++)
        if (config->adapters[i]->kind == self->kind)
            diag_error(diag, self->section->line, "a second [history] section; keep one");
    settings->write_errno = probe_file(settings->file);
    char *path = xstrdup(settings->file);
    if (settings->write_errno == ENOENT)
        diag_warning(diag, section_line(self->section, "file"),
                     "there is no folder %s, so no history can be written; make it", dirname(path));
    free(path);
    uint64_t needed = config->channel_names.count * (uint64_t)BYTES_FOR_A_CHANNEL;
    if (settings->limit < needed)
        diag_warning(diag, section_line(self->section, "limit"),
                     "this limit leaves little history for %zu channels; give %" PRIu64 "M or more",
                     config->channel_names.count, needed / 1000000 + 1);
}

/* At the start, measuring matters more than history. A reload that names another file can be
 * refused at no cost. */
static void prepare(const struct adapter_preparation *preparation)
{
    const struct history_settings *settings = preparation->self->settings;
    const struct recorder *open = (struct recorder *)preparation->leaving[0];
    bool same_file = preparation->staying || (open && strcmp(open->file, settings->file) == 0);
    if (settings->write_errno && !same_file)
        diag_error(preparation->diag, section_line(preparation->self->section, "file"),
                   "cannot write %s: %s; give a file in a folder that the gateway may write",
                   settings->file, strerror(settings->write_errno));
    /* Any that are closed by now have missed readings. */
    struct recorder *closed;
    TAILQ_FOREACH (closed, &closed_recorders, entry)
        closed->batch->follows_break = true;
}

/* Opening and closing */

static struct recorder *new_recorder(struct engine *engine, const struct history_settings *settings)
{
    struct recorder *recorder = NEW(struct recorder);
    struct loop *loop = engine_loop(engine);
    struct series_names *names = series_names_of(engine_config(engine));
    *recorder = (struct recorder){
        .registration = {engine, start_read},
        .loop = loop,
        .file = xstrdup(settings->file),
        .store = store_new(settings->file, settings->limit),
        .observer = {.reconfigured = on_reconfigured, .context = recorder},
        .batch_timer = timer_new(loop, on_batch_time, recorder),
        .retry_timer = timer_new(loop, write_soon, recorder),
        .hang_timer = timer_new(loop, on_hang, recorder),
        .batch = batch_new(names),
        .batch_began = clock_now(),
        .clock_offset = clock_offset(),
    };
    series_names_release(names);
    STAILQ_INIT(&recorder->waiting);
    STAILQ_INIT(&recorder->job.batches);
    recorder->batch->follows_break = true;
    return recorder;
}

/* NULL if there is none for this file. */
static struct recorder *take_closed_recorder(const struct engine *engine, const char *file)
{
    struct recorder *recorder = TAILQ_FIRST(&closed_recorders);
    while (recorder &&
           (recorder->registration.engine != engine || strcmp(recorder->file, file) != 0))
        recorder = TAILQ_NEXT(recorder, entry);
    if (recorder)
        TAILQ_REMOVE(&closed_recorders, recorder, entry);
    return recorder;
}

/* Records the channels that are not good, and the values that a reload has just recomputed. */
static void record_present_state(struct recorder *recorder, bool after_break)
{
    for (uint32_t number = 0; number < recorder->batch->names->span; number++) {
        const struct channel *channel = engine_channel(recorder->engine, number);
        bool is_news = !after_break && channel->updated > recorder->closed_at;
        if (channel->config && (is_news || !channel_is_good(channel)))
            record(recorder, channel);
    }
}

static struct adapter *open_history(struct engine *engine, const struct adapter_config *self,
                                    struct diag *diag)
{
    const struct history_settings *settings = self->settings;
    struct recorder *recorder = take_closed_recorder(engine, settings->file);
    if (!recorder)
        recorder = new_recorder(engine, settings);
    bool after_break = recorder->batch->follows_break;
    recorder->engine = engine;
    recorder->settings = settings;
    recorder->feed = engine_subscribe(
        engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS | FEED_SETTINGS,
                                       .wake = on_changes,
                                       .context = recorder});
    engine_observe(engine, &recorder->observer);
    counters_add(&recorder->loop->counters, &recorder->counter_set, "history", self->label,
                 counters, recorder);
    history_register_file(&recorder->registration);
    on_reconfigured(recorder);
    record_present_state(recorder, after_break);
    /* Writing at once marks the time that went unrecorded, and shows any fault of the file. */
    write_batch(recorder);
    timer_after(recorder->batch_timer, settings->batch);
    return (struct adapter *)recorder;
}

/* The last write starts when a job ends. By then the reload, if this is one, has opened its own
 * section, and that has taken the recorder if it wants it. */
static void close_history(struct adapter *adapter)
{
    struct recorder *recorder = (struct recorder *)adapter;
    on_changes(recorder);
    history_register_file(NULL);
    engine_unobserve(recorder->engine, &recorder->observer);
    feed_free(recorder->feed);
    counters_remove(&recorder->counter_set);
    timer_at(recorder->batch_timer, NEVER);
    timer_at(recorder->retry_timer, NEVER);
    recorder->engine = NULL;
    recorder->closed_at = clock_unix();
    TAILQ_INSERT_TAIL(&closed_recorders, recorder, entry);
    /* If the disk hangs, this is the last line that can tell how much is lost. */
    if (unwritten_entries(recorder))
        log_info("[history] has %zu readings left to write to %s", unwritten_entries(recorder),
                 recorder->file);
    log_losses(recorder, true);
    end_batch(recorder, recorder->batch->names);
    if (!recorder->job.running)
        start_write_job(recorder, hand_over_batches, on_written);
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct recorder *recorder = (const struct recorder *)adapter;
    const char *fault = recorder->hung ? "the disk does not answer" : recorder->status.error;
    if (*fault)
        text_format(text, size, "cannot write %s: %s", recorder->file, fault);
    else
        text_format(text, size, "%.1f of %.0f MB in %s", (double)recorder->status.file_bytes / 1e6,
                    (double)recorder->settings->limit / 1e6, recorder->file);
    return !*fault;
}

const struct adapter_kind history_section = {
    .name = "history",
    .keys = keys,
    .settings_size = sizeof(struct history_settings),
    .internal = true,
    .check = check,
    .prepare = prepare,
    .open = open_history,
    .close = close_history,
    .health = health,
};
