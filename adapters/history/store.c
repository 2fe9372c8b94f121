#include "adapters/history/store.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/history/rebuild.h"
#include "adapters/history/segments.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum {
    ENTRY_BYTES = 10,         /* in the file, about */
    STEPS_BEFORE_A_BATCH = 4, /* to make room for it; a lowered limit is reached by store_compact */
};

struct history_store {
    char *path;
    uint64_t limit;
    struct history_database database;
    STAILQ_HEAD(, history_batch) backlog;
    millis heard_until; /* the latest time in the file's last batches and those since; or 0 */
    struct series_names *names; /* the one that `series` is for, or NULL */
    uint32_t *series;           /* by channel number; 0 for an unused one */
    struct store_status status;
};

struct history_store *store_new(const char *path, uint64_t limit)
{
    struct history_store *store = NEW(struct history_store);
    store->path = xstrdup(path);
    store->limit = limit;
    STAILQ_INIT(&store->backlog);
    return store;
}

const struct store_status *store_status(const struct history_store *store)
{
    return &store->status;
}

static void close_file(struct history_store *store)
{
    database_close(&store->database);
    series_names_release(store->names);
    store->names = NULL;
}

static struct history_batch *take_oldest(struct history_store *store)
{
    struct history_batch *batch = STAILQ_FIRST(&store->backlog);
    STAILQ_REMOVE_HEAD(&store->backlog, link);
    return batch;
}

void store_free(struct history_store *store)
{
    close_file(store);
    while (!STAILQ_EMPTY(&store->backlog))
        batch_free(take_oldest(store));
    free(store->series);
    free(store->path);
    free(store);
}

/* Ends a piece of work, and says whether it succeeded. Closing the file after a failure rolls the
 * work back. A damaged file is replaced, so that the work can be tried again. */
static bool settle(struct history_store *store)
{
    struct history_database *database = &store->database;
    if (database_ok(database))
        return true;
    if (database->damaged) {
        char aside[PATH_MAX];
        text_format(aside, sizeof aside, "%s" DAMAGED_SUFFIX, store->path);
        store->status.counts.rebuilds += rebuild_file(database, store->path, aside);
    }
    store->status.counts.failures += !database_ok(database);
    memcpy(store->status.error, database->error, sizeof store->status.error);
    close_file(store);
    return false;
}

/* After a failure: whether it was damage, and has been mended. */
static bool was_rebuilt(const struct history_store *store)
{
    return !store->status.error[0];
}

static void open_file(struct history_store *store)
{
    if (!store->database.handle && database_open(&store->database, store->path) &&
        !store->heard_until)
        store->heard_until = database_number(
            &store->database, "SELECT max(ends) FROM"
                              " (SELECT ends FROM segments ORDER BY position DESC LIMIT 16)");
}

static void learn_series(struct history_store *store, struct series_names *names)
{
    series_names_release(store->names);
    store->names = series_names_retain(names);
    free(store->series);
    store->series = series_register(&store->database, names);
}

/* Tidying */

static uint64_t bytes_in(struct history_database *database, const char *pages_sql)
{
    return (uint64_t)database_number(database, pages_sql) *
           (uint64_t)database_number(database, "PRAGMA page_size");
}

/* `coming` is the size of what is about to be written. */
static bool compact_once(struct history_store *store, uint64_t coming, bool only_if_crowded)
{
    struct history_database *database = &store->database;
    database_run(database, "BEGIN IMMEDIATE");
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

bool store_compact(struct history_store *store)
{
    if (!store->database.handle)
        return false;
    bool acted = compact_once(store, 0, false);
    return settle(store) && acted;
}

/* Writing */

static int by_value(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static void write_segment(struct history_store *store, const struct history_batch *batch)
{
    /* Each is a series, above the index of its entry plus one; or above 0, for the break. */
    uint64_t *order = xcalloc(batch->count + batch->names->span, sizeof *order);
    size_t count = 0;
    for (uint32_t number = 0; batch->break_time && number < batch->names->span; number++)
        if (store->series[number])
            order[count++] = (uint64_t)store->series[number] << 32;
    for (size_t i = 0; i < batch->count; i++)
        order[count++] = (uint64_t)store->series[batch->entries[i].number] << 32 | (i + 1);
    qsort(order, count, sizeof *order, by_value);

    struct segment_writer writer = segment_begin(&store->database, 0, 0);
    for (size_t i = 0; i < count; i++) {
        uint32_t entry = (uint32_t)order[i];
        segment_add(&writer, (uint32_t)(order[i] >> 32),
                    entry ? batch_point(&batch->entries[entry - 1])
                          : point_of_gap(batch->break_time, QUALITY_STOPPED));
    }
    segment_end(&writer);
    free(order);
}

static bool write_batch(struct history_store *store, const struct history_batch *batch)
{
    open_file(store);
    for (int steps = 0; steps < STEPS_BEFORE_A_BATCH; steps++)
        if (!compact_once(store, batch->count * ENTRY_BYTES, true))
            break;
    database_run(&store->database, "BEGIN IMMEDIATE");
    if (database_ok(&store->database)) {
        if (store->names != batch->names)
            learn_series(store, batch->names);
        write_segment(store, batch);
    }
    database_run(&store->database, "COMMIT");
    return settle(store);
}

static bool backlog_is_too_long(const struct history_store *store)
{
    size_t entries = 0, rosters = 0;
    const struct series_names *last = NULL;
    for (const struct history_batch *batch = STAILQ_FIRST(&store->backlog); batch;
         last = batch->names, batch = STAILQ_NEXT(batch, link)) {
        entries += batch->capacity;
        rosters += batch->names != last;
    }
    return entries > BACKLOG_ENTRIES || rosters > BACKLOG_ROSTERS;
}

static void trim_backlog(struct history_store *store)
{
    while (backlog_is_too_long(store) && STAILQ_NEXT(STAILQ_FIRST(&store->backlog), link)) {
        struct history_batch *lost = take_oldest(store), *next = STAILQ_FIRST(&store->backlog);
        if (lost->break_time || lost->count)
            next->break_time = lost->break_time ? lost->break_time : lost->entries->time;
        store->status.counts.readings_lost += lost->count;
        batch_free(lost);
    }
}

/* The start of a gap that follows all that the store has been given, or 0 if that is nothing. */
static millis break_time(const struct history_store *store)
{
    return store->heard_until ? store->heard_until + 1 : 0;
}

static void take_batch(struct history_store *store, struct history_batch *batch)
{
    if (batch->follows_break)
        batch->break_time = break_time(store);
    for (size_t i = 0; i < batch->count; i++)
        store->heard_until = MAX(store->heard_until, batch->entries[i].time);
    STAILQ_INSERT_TAIL(&store->backlog, batch, link);
}

void store_write(struct history_store *store, struct history_batch *batch)
{
    open_file(store);
    take_batch(store, batch);
    while ((batch = STAILQ_FIRST(&store->backlog))) {
        if (!write_batch(store, batch) && !(was_rebuilt(store) && write_batch(store, batch)))
            break;
        store->status.error[0] = '\0';
        store->status.counts.batches++;
        store->status.counts.readings += batch->count;
        batch_free(take_oldest(store));
    }
    trim_backlog(store);
}

/* Reading */

static bool read_file(struct history_store *store, struct store_query *query)
{
    struct history_database *database = &store->database;
    open_file(store);
    database_run(database, "BEGIN");
    uint32_t series = series_find(database, query->name, query->unit);
    if (series)
        store->status.counts.damaged_chunks +=
            segments_collect(database, series, &query->collector);
    database_run(database, "COMMIT");
    return settle(store);
}

static void collect_unwritten(struct history_collector *collector, millis after_break,
                              const struct history_points *points)
{
    if (after_break)
        collector_add(collector, point_of_gap(after_break, QUALITY_STOPPED));
    for (size_t i = 0; i < points->count; i++)
        collector_add(collector, points->items[i]);
}

void store_read(struct history_store *store, struct store_query *query)
{
    if (!read_file(store, query) && was_rebuilt(store)) {
        query->collector.points.count = 0;
        read_file(store, query);
    }
    struct history_points points = {0};
    for (const struct history_batch *batch = STAILQ_FIRST(&store->backlog); batch;
         batch = STAILQ_NEXT(batch, link)) {
        points.count = 0;
        batch_select(batch, query->name, query->unit, &points);
        collect_unwritten(&query->collector, batch->break_time, &points);
    }
    points_free(&points);
    collect_unwritten(&query->collector, query->newer_follow_break ? break_time(store) : 0,
                      &query->newer);
    collector_finish(&query->collector);
}
