#include "adapters/history/store.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/history/segments.h"
#include "gateway/base/clock.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define LAST_WRITES_TIME (300 * MILLISECOND) /* before the rest goes to the pending file */

enum {
    ENTRY_BYTES = 10,         /* in the file, about */
    STEPS_BEFORE_A_BATCH = 4, /* to make room for it; later steps reach a lowered limit */
    REBUILD_PAUSE = 20, /* after a rebuild has failed, in multiples of the time that it took */
};

struct history_store {
    char *path, pending_path[PATH_MAX];
    uint64_t limit;
    struct history_database database;
    struct batch_queue backlog;
    bool pending_loaded;        /* or there was none */
    bool pending_exists;        /* and its batches have been loaded */
    struct series_names *names; /* those that `series` is for, or NULL */
    uint32_t *series;           /* by channel number; 0 for an unused one */
    bool compaction_failed;     /* and so a successful write does not end the error */
    nanos next_rebuild;
    char rebuild_error[DATABASE_ERROR_SIZE];
    struct store_status status;
};

struct history_store *store_new(const char *path, uint64_t limit)
{
    struct history_store *store = NEW(struct history_store);
    store->path = xstrdup(path);
    text_format(store->pending_path, sizeof store->pending_path, "%s" PENDING_SUFFIX, path);
    store->limit = limit;
    STAILQ_INIT(&store->backlog);
    return store;
}

void store_set_limit(struct history_store *store, uint64_t limit)
{
    store->limit = limit;
}

struct store_status store_status(const struct history_store *store)
{
    struct store_status status = store->status;
    status.unwritten = batches_entries(&store->backlog);
    return status;
}

static void close_file(struct history_store *store)
{
    database_close(&store->database);
    series_names_release(store->names);
    store->names = NULL;
}

void store_free(struct history_store *store)
{
    close_file(store);
    batches_clear(&store->backlog);
    free(store->series);
    free(store->path);
    free(store);
}

void store_add(struct history_store *store, struct history_batch *batch)
{
    store->status.counts.readings_lost += batches_push(&store->backlog, batch);
}

/* The pending file */

/* A crash may have left the pending file after some of its batches were written. The last of those
 * is then the file's last segment, which has this end and duration. */
static void drop_written(struct batch_queue *batches, millis ends, millis duration)
{
    struct history_batch *written = STAILQ_FIRST(batches);
    while (written && !(duration && written->duration == duration && written->ends == ends))
        written = STAILQ_NEXT(written, link);
    for (bool more = written; more;) {
        struct history_batch *oldest = batches_pop(batches);
        more = oldest != written;
        batch_free(oldest);
    }
}

/* Puts its batches before the backlog. Sets errno and returns false if it cannot be read. */
static bool load_pending(struct history_store *store, millis last_ends, millis last_duration)
{
    struct batch_queue batches = STAILQ_HEAD_INITIALIZER(batches);
    if (batches_load(&batches, store->pending_path)) {
        store->pending_exists = true;
    } else if (errno == EBADMSG || errno == EFBIG) {
        char aside[PATH_MAX];
        rename(store->pending_path,
               text_format(aside, sizeof aside, "%s" DAMAGED_SUFFIX, store->pending_path));
        store->status.pending_was_damaged = true;
    } else if (errno != ENOENT) {
        return false;
    }
    drop_written(&batches, last_ends, last_duration);
    batches_move(&batches, &store->backlog);
    for (struct history_batch *batch; (batch = batches_pop(&batches));)
        store_add(store, batch);
    store->pending_loaded = true;
    return true;
}

static void remove_pending_once_written(struct history_store *store)
{
    const struct history_batch *oldest = STAILQ_FIRST(&store->backlog);
    if (store->pending_exists && !(oldest && oldest->saved))
        store->pending_exists = unlink(store->pending_path) != 0 && errno != ENOENT;
}

/* Using the file */

static void open_file(struct history_store *store)
{
    struct history_database *database = &store->database;
    if (database->handle || !database_open(database, store->path) || store->pending_loaded)
        return;
    millis ends, duration;
    segments_last(database, &ends, &duration);
    if (database_ok(database) && !load_pending(store, ends, duration)) {
        char cause[DATABASE_ERROR_SIZE];
        database_refuse(database, text_format(cause, sizeof cause,
                                              "its " PENDING_SUFFIX " file cannot be read (%s)",
                                              strerror(errno)));
    }
}

static bool rebuild(struct history_store *store)
{
    nanos began = clock_now();
    if (began < store->next_rebuild)
        return false;
    bool rebuilt = rebuild_file(store->path, store->rebuild_error);
    store->status.counts.rebuilds += rebuilt;
    if (!rebuilt)
        store->next_rebuild = clock_now() + REBUILD_PAUSE * (clock_now() - began);
    return rebuilt;
}

/* Runs `task` on the open file. Closing the file after a failure rolls the task back. The file
 * counts as damaged only if a fresh connection finds it so too. It is then rebuilt, and the task
 * runs a third time. */
static bool use_file(struct history_store *store, void (*task)(struct history_store *, void *),
                     void *context, char error[DATABASE_ERROR_SIZE])
{
    for (int attempt = 1;; attempt++) {
        open_file(store);
        if (database_ok(&store->database))
            task(store, context);
        if (database_ok(&store->database))
            return true;
        bool damaged = store->database.damaged;
        memcpy(error, store->database.error, DATABASE_ERROR_SIZE);
        close_file(store);
        if (damaged && attempt == 1)
            continue;
        if (damaged && attempt == 2) {
            if (rebuild(store))
                continue;
            memcpy(error, store->rebuild_error, DATABASE_ERROR_SIZE);
        }
        store->status.counts.failures++;
        return false;
    }
}

/* Writing */

static uint64_t bytes_in(struct history_database *database, const char *pages_sql)
{
    return (uint64_t)database_number(database, pages_sql) *
           (uint64_t)database_number(database, "PRAGMA page_size");
}

/* `coming` is the size of what is about to be written. */
static bool compact_once(struct history_store *store, uint64_t coming, bool only_if_crowded)
{
    struct history_database *database = &store->database;
    database_begin_write(database);
    size_t count;
    struct history_segment *segments = segments_list(database, &count);
    uint64_t size = bytes_in(database, "PRAGMA page_count");
    uint64_t unused = bytes_in(database, "PRAGMA freelist_count");
    bool crowded = size - unused + coming > thinning_budget(segments, count, store->limit);
    struct thinning_step step = {0};
    if (crowded || !only_if_crowded)
        step = thinning_next_step(segments, count, store->limit, crowded);
    bool acted = true;
    if (step.count) {
        store->status.counts.damaged_chunks +=
            segments_merge(database, &segments[step.first], step.count, step.width);
        store->status.counts.merges++;
    } else if (size > store->limit && unused) {
        database_run(database, "PRAGMA incremental_vacuum(1024)");
    } else if (size > store->limit && count) {
        segment_delete(database, segments); /* the limit is too small for this many channels */
    } else {
        acted = false;
    }
    free(segments);
    database_run(database, "COMMIT");
    store->status.file_bytes = size;
    return acted && database_ok(database);
}

static void compact(struct history_store *store, void *acted)
{
    *(bool *)acted = compact_once(store, 0, false);
}

static void write_oldest(struct history_store *store, void *unused)
{
    struct history_database *database = &store->database;
    const struct history_batch *batch = STAILQ_FIRST(&store->backlog);
    if (!batch)
        return;
    remove_pending_once_written(store);
    for (int steps = 0; steps < STEPS_BEFORE_A_BATCH; steps++)
        if (!compact_once(store, batch->count * ENTRY_BYTES, true))
            break;
    database_begin_write(database);
    if (!database_ok(database))
        return;
    if (batch->follows_break)
        segments_add_gap(database);
    struct unit_changes changes = store->status.unit_changes;
    if (store->names != batch->names) {
        series_names_release(store->names);
        store->names = series_names_retain(batch->names);
        free(store->series);
        store->series = series_register(database, batch->names, &changes);
    }
    segments_add_batch(database, batch, store->series);
    database_run(database, "COMMIT");
    if (!database_ok(database))
        return;
    store->status.unit_changes = changes;
    store->status.counts.batches++;
    store->status.counts.readings += batch->count;
    batch_free(batches_pop(&store->backlog));
    remove_pending_once_written(store);
}

bool store_step(struct history_store *store)
{
    char error[DATABASE_ERROR_SIZE];
    bool writes = !STAILQ_EMPTY(&store->backlog), acted = true;
    if (!use_file(store, writes ? write_oldest : compact, &acted, error)) {
        memcpy(store->status.error, error, sizeof error);
        store->compaction_failed = !writes;
        return false;
    }
    if (!writes || !store->compaction_failed)
        store->status.error[0] = '\0';
    return acted || !STAILQ_EMPTY(&store->backlog);
}

bool store_finish(struct history_store *store)
{
    nanos deadline = clock_now() + LAST_WRITES_TIME;
    while (!STAILQ_EMPTY(&store->backlog) && store_step(store) && clock_now() < deadline)
        continue;
    if (STAILQ_EMPTY(&store->backlog))
        return true;
    if ((store->pending_loaded || load_pending(store, 0, 0)) &&
        batches_save(&store->backlog, store->pending_path))
        return true;
    /* Those that came from the pending file are still in it. */
    while (!STAILQ_EMPTY(&store->backlog) && STAILQ_FIRST(&store->backlog)->saved)
        batch_free(batches_pop(&store->backlog));
    return false;
}

/* Reading */

static void read_series(struct history_store *store, void *context)
{
    struct store_query *query = context;
    struct history_database *database = &store->database;
    struct history_collector *collector = &query->collector;
    collector_free(collector); /* an earlier attempt may have failed half way */

    database_run(database, "BEGIN");
    millis ends, duration;
    segments_last(database, &ends, &duration);
    uint32_t series = series_find(database, query->name, query->unit);
    if (series)
        store->status.counts.damaged_chunks += segments_collect(database, series, collector);
    database_run(database, "COMMIT");
    if (!database_ok(database))
        return;

    struct batch_queue unwritten = STAILQ_HEAD_INITIALIZER(unwritten);
    batches_select(STAILQ_FIRST(&store->backlog), query->name, query->unit, &unwritten);
    batches_move(&unwritten, &query->newer);
    bool has_points = series;
    for (struct history_batch *batch; (batch = batches_pop(&unwritten)); batch_free(batch)) {
        if (batch->follows_break && has_points)
            collector_add(collector, point_of_gap(ends + 1, QUALITY_STOPPED));
        for (size_t i = 0; i < batch->count; i++)
            collector_add(collector, batch_point(&batch->entries[i]));
        has_points |= batch->count > 0;
        ends = batch->ends;
    }
}

bool store_read(struct history_store *store, struct store_query *query)
{
    bool whole = use_file(store, read_series, query, query->error);
    if (whole)
        collector_finish(&query->collector);
    else
        collector_free(&query->collector);
    return whole;
}
