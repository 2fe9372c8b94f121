#include "adapters/history/archive.h"

#include <errno.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/base/throttle.h"
#include "proto/bytes.h"

enum {
    BATCH_ENTRIES = 1 << 17, /* a batch that has this many does not wait for its time */
    MAX_BATCHES_QUEUED = 4,  /* for a thread that a slow disk holds up */
    BYTES_FOR_A_CHANNEL = 2000,
};

struct history_settings {
    const char *file;
    uint64_t limit;
    nanos batch;
};

struct archive {
    struct engine *engine; /* NULL once it is closing */
    struct loop *loop;
    const struct history_settings *settings;
    char *file;
    struct history_store *store; /* the thread's */
    struct feed *feed;
    struct observer observer;
    struct timer *timer;
    struct history_batch *batch; /* the one that is being filled */
    unsigned queued;             /* batches with the thread */
    bool tidying;

    struct store_status status; /* as the thread last gave it */
    uint64_t overruns;
    struct throttle fault_throttle;
    struct counter_set counter_set;
};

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
    COUNTER_NAMED(#field, struct archive, status.counts.field, text)

static const struct counter counters[] = {
    HISTORY_COUNTER(batches, "Batches written to the file"),
    HISTORY_COUNTER(readings, "Readings and losses of quality written to the file"),
    HISTORY_COUNTER(readings_lost, "Those dropped because the file could not be written for long"),
    COUNTER(struct archive, overruns, "Those dropped because the disk was too slow"),
    HISTORY_COUNTER(failures, "Failures to open, read or write the file"),
    HISTORY_COUNTER(rebuilds, "Times that a damaged file was put aside"),
    HISTORY_COUNTER(damaged_chunks, "Pieces of the file passed over for a wrong checksum"),
    HISTORY_COUNTER(merges, "Times that older readings were joined or thinned"),
    {0},
};

/* Work on the thread */

struct errand {
    struct archive *archive;
    struct history_batch *batch; /* to write; NULL to tidy */
    bool more_to_tidy;
    struct store_status status;
};

static void run_errand(void *context)
{
    struct errand *errand = context;
    struct history_store *store = errand->archive->store;
    if (errand->batch)
        store_write(store, errand->batch);
    errand->more_to_tidy = errand->batch || store_compact(store);
    errand->status = *store_status(store);
}

static void report(struct archive *archive, const struct store_status *now)
{
    const struct store_status *before = &archive->status;
    if (now->counts.rebuilds > before->counts.rebuilds)
        log_error("[history] %s was damaged, and is now %s" DAMAGED_SUFFIX "; a new file has what "
                  "could be read of it",
                  archive->file, archive->file);
    if (now->error[0] && !before->error[0])
        warn_seldom(&archive->fault_throttle,
                    "[history] cannot write %s: %s; measuring goes on, and it keeps trying",
                    archive->file, now->error);
    if (!now->error[0] && before->error[0] && !archive->fault_throttle.left_out)
        log_info("[history] writes %s again", archive->file);
    archive->status = *now;
}

static void send_errand(struct archive *archive, struct history_batch *batch);

static void on_errand_done(void *context)
{
    struct errand *errand = context;
    struct archive *archive = errand->archive;
    if (errand->batch)
        archive->queued--;
    else
        archive->tidying = false;
    report(archive, &errand->status);
    if (errand->more_to_tidy && !archive->tidying && archive->engine)
        send_errand(archive, NULL);
    free(errand);
}

static void send_errand(struct archive *archive, struct history_batch *batch)
{
    struct errand *errand = NEW(struct errand);
    *errand = (struct errand){.archive = archive, .batch = batch};
    if (batch)
        archive->queued++;
    else
        archive->tidying = true;
    loop_offload(archive->loop, WORK_HISTORY, run_errand, on_errand_done, errand);
}

static void run_read(void *context)
{
    struct archive_job *job = context;
    store_read(job->store, &job->query);
}

void archive_read(struct archive *archive, struct archive_job *job, void (*done)(void *job))
{
    job->store = archive->store;
    job->query.newer_follow_break = archive->batch->follows_break;
    batch_select(archive->batch, job->query.name, job->query.unit, &job->query.newer);
    loop_offload(archive->loop, WORK_HISTORY, run_read, done, job);
}

/* Batches */

/* Hands the batch to the thread, and begins one for `names`. */
static void seal_batch(struct archive *archive, struct series_names *names)
{
    struct history_batch *batch = archive->batch;
    archive->batch = batch_new(names);
    if (archive->queued < MAX_BATCHES_QUEUED) {
        send_errand(archive, batch);
        return;
    }
    archive->overruns += batch->count;
    archive->batch->follows_break = true;
    batch_free(batch);
}

static void on_batch_time(void *context)
{
    struct archive *archive = context;
    if (!archive->queued && (archive->batch->count || archive->status.error[0]))
        seal_batch(archive, archive->batch->names);
    timer_after(archive->timer, archive->settings->batch);
}

/* `updated` never falls, so for a while after the clock has been set back it lies in the future. */
static millis time_of(const struct change *change)
{
    const struct channel *channel = change->channel;
    nanos now = clock_unix();
    bool is_news = change->what & (FEED_READING | FEED_STATUS);
    return (is_news && channel->updated < now + SECOND ? channel->updated : now) / MILLISECOND;
}

/* Takes each good reading, and each beginning of a time without one. */
static void on_changes(void *context)
{
    struct archive *archive = context;
    for (struct change change; feed_next(archive->feed, &change);) {
        const struct channel *channel = change.channel;
        unsigned wanted = channel_is_good(channel) ? FEED_READING : ~(unsigned)FEED_READING;
        if (channel->config && change.what & wanted)
            batch_add(archive->batch,
                      (struct batch_entry){time_of(&change), (float)channel->value,
                                           (uint16_t)change.number,
                                           (uint8_t)status_quality(channel->status)});
        if (archive->batch->count == BATCH_ENTRIES)
            seal_batch(archive, archive->batch->names);
    }
}

/* A channel that a reload has removed, or given another unit, ends in a gap. */
static void on_reconfigured(void *context)
{
    struct archive *archive = context;
    const struct config *config = engine_config(archive->engine);
    const struct series_names *old = archive->batch->names;
    millis now = clock_unix() / MILLISECOND;
    for (uint32_t number = 0; number < old->span; number++) {
        const struct series_name *was = &old->channels[number];
        const struct channel_config *is = was->name ? config_find_channel(config, was->name) : NULL;
        if (was->name && (!is || strcmp(is->unit, was->unit) != 0))
            batch_add(archive->batch,
                      (struct batch_entry){now, 0, (uint16_t)number, QUALITY_UNUSED});
    }
    struct series_names *names = series_names_new(config);
    seal_batch(archive, names);
    series_names_release(names);
}

/* The section */

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct history_settings *settings = self->settings;
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++)
        if (config->adapters[i]->kind == self->kind)
            diag_error(diag, self->section->line, "a second [history] section; keep one");
    char *path = xstrdup(settings->file);
    const char *folder = dirname(path);
    if (access(folder, F_OK) != 0)
        diag_warning(diag, section_line(self->section, "file"),
                     "there is no folder %s, so no history can be written; make it", folder);
    free(path);
    uint64_t needed = config->channel_names.count * (uint64_t)BYTES_FOR_A_CHANNEL;
    if (settings->limit < needed)
        diag_warning(diag, section_line(self->section, "limit"),
                     "this limit leaves little history for %zu channels; give %" PRIu64 "M or more",
                     config->channel_names.count, needed / 1000000 + 1);
}

/* At the start, measuring matters more than history. A reload can be refused at no cost. */
static void *prepare(const struct preparation *preparation)
{
    const struct history_settings *settings = preparation->self->settings;
    if (preparation->staying)
        return NULL;
    char *path = xstrdup(settings->file);
    if (access(dirname(path), W_OK) != 0 || (access(settings->file, W_OK) != 0 && errno != ENOENT))
        diag_error(preparation->diag, section_line(preparation->self->section, "file"),
                   "cannot write %s: %s; give a file in a folder that the gateway may write",
                   settings->file, strerror(errno));
    free(path);
    return NULL;
}

static struct adapter *open_archive(struct engine *engine, const struct adapter_config *self,
                                    struct diag *diag)
{
    const struct history_settings *settings = self->settings;
    struct archive *archive = NEW(struct archive);
    struct series_names *names = series_names_new(engine_config(engine));
    *archive = (struct archive){
        .engine = engine,
        .loop = engine_loop(engine),
        .settings = settings,
        .file = xstrdup(settings->file),
        .store = store_new(settings->file, settings->limit),
        .feed = engine_subscribe(
            engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS | FEED_SETTINGS,
                                           .wake = on_changes,
                                           .context = archive}),
        .observer = {.reconfigured = on_reconfigured, .context = archive},
        .timer = timer_new(engine_loop(engine), on_batch_time, archive),
        .batch = batch_new(names),
    };
    engine_observe(engine, &archive->observer);
    counters_add(&archive->loop->counters, &archive->counter_set, "history", self->label, counters,
                 archive);
    /* Writing at once marks the time that went unrecorded, and shows any fault of the file. */
    archive->batch->follows_break = true;
    feed_repeat(archive->feed);
    on_changes(archive);
    seal_batch(archive, names);
    series_names_release(names);
    timer_after(archive->timer, settings->batch);
    return (struct adapter *)archive;
}

static void free_store(void *context)
{
    struct archive *archive = context;
    store_free(archive->store);
}

static void free_archive(void *context)
{
    struct archive *archive = context;
    free(archive->file);
    free(archive);
}

/* The thread keeps its order, so the last batch is written before a successor opens the file. */
static void close_archive(struct adapter *adapter)
{
    struct archive *archive = (struct archive *)adapter;
    engine_unobserve(archive->engine, &archive->observer);
    feed_free(archive->feed);
    timer_free(archive->timer);
    counters_remove(&archive->counter_set);
    archive->engine = NULL;
    send_errand(archive, archive->batch);
    loop_offload(archive->loop, WORK_HISTORY, free_store, free_archive, archive);
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct archive *archive = (const struct archive *)adapter;
    const char *fault =
        archive->queued >= MAX_BATCHES_QUEUED ? "the disk is too slow" : archive->status.error;
    if (*fault)
        text_format(text, size, "cannot write %s: %s", archive->file, fault);
    else
        text_format(text, size, "%.1f of %.0f MB in %s", (double)archive->status.file_bytes / 1e6,
                    (double)archive->settings->limit / 1e6, archive->file);
    return !*fault;
}

const struct adapter_kind history_section = {
    .name = "history",
    .keys = keys,
    .settings_size = sizeof(struct history_settings),
    .internal = true,
    .check = check,
    .prepare = prepare,
    .open = open_archive,
    .close = close_archive,
    .health = health,
};

struct archive *archive_of(const struct engine *engine)
{
    size_t count;
    const struct bus *buses = engine_buses(engine, &count);
    for (size_t i = 0; i < count; i++)
        if (buses[i].config->kind == &history_section)
            return (struct archive *)buses[i].adapter;
    return NULL;
}
