#include "adapters/history/segments.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

enum {
    CHUNK_BYTES = 8192,    /* a chunk ends after the series that takes it past this */
    POINTS_AT_ONCE = 4096, /* of one series, in memory */
};

#define SELECT_SERIES_IDS "SELECT id FROM series ORDER BY id"
#define SELECT_CHUNKS "SELECT id, checksum, points FROM chunks WHERE id BETWEEN ? AND ?"

/* A chunk's id names its segment and its last series, so one look-up finds a series. */
static int64_t chunk_id(int64_t segment, uint32_t series)
{
    return (int64_t)((uint64_t)segment << 32 | series);
}

static millis column_time(sqlite3_stmt *row, int column)
{
    millis time = sqlite3_column_int64(row, column);
    return time >= 0 && time < TIME_LIMIT_MS ? time : 0;
}

/* A reading is dated by its measurement, so a slow one makes its segment begin before the last
 * readings of the one before. */
static millis time_after_overlap(const struct history_segment *segment, millis earlier_ends)
{
    bool overlaps = earlier_ends >= segment->begins && earlier_ends < segment->ends;
    return overlaps ? earlier_ends + 1 : segment->begins;
}

/* What stands for the lost points of one series in the segment. */
static struct history_point gap_for_loss(const struct history_segment *segment)
{
    return point_of_gap(segment->follows_from, QUALITY_STOPPED);
}

struct history_segment *segments_list(struct history_database *database, size_t *count)
{
    sqlite3_stmt *select =
        database_prepare(database, "SELECT * FROM segments ORDER BY position, id");
    struct history_segment *segments = NULL;
    size_t capacity = 0;
    for (*count = 0; database_step(database, select); ++*count) {
        if (*count == capacity)
            segments = xrealloc(segments, capacity = 2 * capacity + 64, sizeof *segments);
        segments[*count] = (struct history_segment){
            .id = sqlite3_column_int64(select, 0),
            .position = sqlite3_column_int64(select, 1),
            .begins = column_time(select, 2),
            .ends = MAX(column_time(select, 2), column_time(select, 3)),
            .width = column_time(select, 4),
            .bytes = (uint32_t)sqlite3_column_int64(select, 5),
            .series = (uint32_t)sqlite3_column_int64(select, 6),
            /* A file of version 1 lacks this until it is first written to. */
            .duration = sqlite3_column_count(select) > 7 ? column_time(select, 7) : 0,
        };
        segments[*count].follows_from =
            time_after_overlap(&segments[*count], *count ? segments[*count - 1].ends : -1);
    }
    sqlite3_finalize(select);
    return segments;
}

void segments_last(struct history_database *database, millis *ends, millis *duration)
{
    size_t count;
    struct history_segment *segments = segments_list(database, &count);
    *ends = count ? segments[count - 1].ends : 0;
    *duration = count ? segments[count - 1].duration : 0;
    free(segments);
}

static void delete_between(struct history_database *database, const char *sql, int64_t low,
                           int64_t high)
{
    sqlite3_stmt *statement = database_prepare(database, sql);
    DATABASE_BIND(statement, low, high);
    database_step(database, statement);
    sqlite3_finalize(statement);
}

void segment_delete(struct history_database *database, const struct history_segment *segment)
{
    delete_between(database, "DELETE FROM chunks WHERE id BETWEEN ? AND ?",
                   chunk_id(segment->id, 0), chunk_id(segment->id, UINT32_MAX));
    delete_between(database, "DELETE FROM segments WHERE id BETWEEN ? AND ?", segment->id,
                   segment->id);
}

/* Writing */

/* Makes a new segment from points that come series by series, the lowest first. */
struct segment_writer {
    struct history_database *database;
    struct history_segment segment;
    sqlite3_stmt *insert;
    struct chunk_writer chunk;
    uint32_t series;
    struct history_points points; /* of that series, not yet in the chunk */
    bool opens_with_gap;          /* the first of those began the series, and is a gap */
};

/* A position of 0 puts it after all the others. */
static struct segment_writer segment_begin(struct history_database *database, int64_t position,
                                           millis width)
{
    int64_t id = database_number(database, "SELECT max(id) FROM segments") + 1;
    return (struct segment_writer){
        .database = database,
        .segment = {.id = id,
                    .position = position ? position : id,
                    .begins = INT64_MAX,
                    .width = width},
        .insert = database_prepare(database, "INSERT INTO chunks VALUES (?, ?, ?)"),
    };
}

static void write_chunk(struct segment_writer *writer)
{
    struct chunk_writer *chunk = &writer->chunk;
    if (chunk->length && database_ok(writer->database)) {
        int64_t id = chunk_id(writer->segment.id, chunk->series);
        DATABASE_BIND(writer->insert, id, database_checksum(id, chunk->bytes, chunk->length));
        sqlite3_bind_blob64(writer->insert, 3, chunk->bytes, chunk->length, SQLITE_STATIC);
        database_step(writer->database, writer->insert);
    }
    writer->segment.bytes += chunk->length;
    chunk_restart(chunk);
}

/* Thins the points in memory, and moves them to the chunk if more than `max_points` are left. */
static void pack_points(struct segment_writer *writer, size_t max_points)
{
    points_thin(&writer->points, writer->segment.width);
    if (writer->points.count > max_points) {
        chunk_add(&writer->chunk, writer->series, &writer->points);
        writer->points.count = 0;
        writer->opens_with_gap = false;
    }
}

/* The gap that opens a series ends the readings of earlier segments. After a step back of the
 * clock, sorting may put it behind another gap, where it would be dropped as a repeat. So it gets
 * a run of its own, and also comes first in the next merge. */
static void keep_opening_gap(struct segment_writer *writer, millis next)
{
    if (!writer->opens_with_gap || next >= writer->points.items[0].first)
        return;
    chunk_add(&writer->chunk, writer->series,
              &(struct history_points){.items = writer->points.items, .count = 1});
    writer->opens_with_gap = false;
}

static void segment_add(struct segment_writer *writer, uint32_t series, struct history_point point)
{
    if (series != writer->series) {
        pack_points(writer, 0);
        if (writer->chunk.length >= CHUNK_BYTES)
            write_chunk(writer);
        writer->series = series;
        writer->segment.series++;
        writer->opens_with_gap = point_is_gap(&point);
    } else {
        if (writer->points.count == POINTS_AT_ONCE)
            pack_points(writer, POINTS_AT_ONCE / 2);
        keep_opening_gap(writer, point.first);
    }
    points_add(&writer->points, point);
    writer->segment.begins = MIN(writer->segment.begins, point.first);
    writer->segment.ends = MAX(writer->segment.ends, point.last);
}

static void insert_segment(struct history_database *database, const struct history_segment *segment)
{
    sqlite3_stmt *insert =
        database_prepare(database, "INSERT INTO segments VALUES (?, ?, ?, ?, ?, ?, ?, ?)");
    DATABASE_BIND(insert, segment->id, segment->position, MIN(segment->begins, segment->ends),
                  segment->ends, segment->width, (int64_t)segment->bytes, segment->series,
                  segment->duration);
    if (segment->bytes || segment->ends)
        database_step(database, insert);
    sqlite3_finalize(insert);
}

static void segment_end(struct segment_writer *writer)
{
    pack_points(writer, 0);
    write_chunk(writer);
    insert_segment(writer->database, &writer->segment);
    sqlite3_finalize(writer->insert);
    chunk_writer_free(&writer->chunk);
    points_free(&writer->points);
}

static int by_value(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void segments_add_batch(struct history_database *database, const struct history_batch *batch,
                        const uint32_t *series)
{
    /* The upper half of each key is a series, and the lower half the index of an entry. */
    uint64_t *keys = xcalloc(batch->count + 1, sizeof *keys);
    for (size_t i = 0; i < batch->count; i++)
        keys[i] = (uint64_t)series[batch->entries[i].number] << 32 | i;
    qsort(keys, batch->count, sizeof *keys, by_value);

    struct segment_writer writer = segment_begin(database, 0, 0);
    writer.segment.ends = batch->ends;
    writer.segment.duration = batch->duration;
    for (size_t i = 0; i < batch->count; i++)
        segment_add(&writer, (uint32_t)(keys[i] >> 32),
                    batch_point(&batch->entries[(uint32_t)keys[i]]));
    segment_end(&writer);
    free(keys);
}

void segments_add_gap(struct history_database *database)
{
    millis ends, duration;
    segments_last(database, &ends, &duration);
    struct segment_writer writer = segment_begin(database, 0, 0);
    sqlite3_stmt *all = database_prepare(database, SELECT_SERIES_IDS);
    while (ends && database_step(database, all))
        segment_add(&writer, (uint32_t)sqlite3_column_int64(all, 0),
                    point_of_gap(ends + 1, QUALITY_STOPPED));
    sqlite3_finalize(all);
    segment_end(&writer);
}

/* Reading */

/* Starts to read a row of SELECT_CHUNKS, which must stay current meanwhile. False if damaged. */
static bool read_row(sqlite3_stmt *row, struct chunk_reader *reader)
{
    const uint8_t *bytes = sqlite3_column_blob(row, 2);
    size_t length = (size_t)sqlite3_column_bytes(row, 2);
    bool intact = database_checksum(sqlite3_column_int64(row, 0), bytes, length) ==
                  sqlite3_column_int64(row, 1);
    *reader = chunk_read(bytes, intact ? length : 0);
    return intact;
}

/* Walks through the runs of one segment, and through the series that a damaged chunk may have
 * held. Those end at its id, or before the next sound run, since the id may be damaged too. */
struct cursor {
    sqlite3_stmt *select;
    struct chunk_reader reader;
    uint32_t series;
    bool is_lost; /* `series` has no run, and the reader is ahead of it */
    uint32_t lost_up_to, max_series;
    bool no_runs_left, ended;
    size_t damaged;
};

static void find_sound_run(struct history_database *database, struct cursor *cursor)
{
    cursor->lost_up_to = 0;
    while (!cursor->no_runs_left && !chunk_next_run(&cursor->reader)) {
        cursor->no_runs_left = !database_step(database, cursor->select);
        if (cursor->no_runs_left || read_row(cursor->select, &cursor->reader))
            continue;
        cursor->damaged++;
        cursor->lost_up_to =
            MIN((uint32_t)sqlite3_column_int64(cursor->select, 0), cursor->max_series);
    }
}

static void advance(struct history_database *database, struct cursor *cursor)
{
    if (!cursor->is_lost)
        find_sound_run(database, cursor);
    cursor->is_lost = cursor->series < cursor->lost_up_to &&
                      (cursor->no_runs_left || cursor->series + 1 < cursor->reader.series);
    cursor->series = cursor->is_lost ? cursor->series + 1 : cursor->reader.series;
    cursor->ended = cursor->no_runs_left && !cursor->is_lost;
}

/* The one at the lowest series, and of those the oldest. NULL once all have ended. */
static struct cursor *next_in_order(struct cursor *cursors, size_t count)
{
    struct cursor *next = NULL;
    for (struct cursor *cursor = cursors; cursor < cursors + count; cursor++)
        if (!cursor->ended && (!next || cursor->series < next->series))
            next = cursor;
    return next;
}

size_t segments_merge(struct history_database *database, const struct history_segment *first,
                      size_t count, millis width)
{
    struct segment_writer writer = segment_begin(database, first->position, width);
    struct cursor *cursors = xcalloc(count, sizeof *cursors);
    uint32_t max_series = (uint32_t)database_number(database, "SELECT max(id) FROM series");
    for (size_t i = 0; i < count; i++) {
        cursors[i].max_series = max_series;
        writer.segment.duration += first[i].duration;
        writer.segment.ends = MAX(writer.segment.ends, first[i].ends);
        cursors[i].select = database_prepare(database, SELECT_CHUNKS);
        DATABASE_BIND(cursors[i].select, chunk_id(first[i].id, 0),
                      chunk_id(first[i].id, UINT32_MAX));
        advance(database, &cursors[i]);
    }
    for (struct cursor *cursor; (cursor = next_in_order(cursors, count));) {
        if (cursor->is_lost)
            segment_add(&writer, cursor->series, gap_for_loss(&first[cursor - cursors]));
        for (struct history_point point;
             !cursor->is_lost && chunk_next_point(&cursor->reader, &point);)
            segment_add(&writer, cursor->series, point);
        advance(database, cursor);
    }
    segment_end(&writer);
    size_t damaged = 0;
    for (size_t i = 0; i < count; i++) {
        damaged += cursors[i].damaged;
        sqlite3_finalize(cursors[i].select);
    }
    for (size_t i = 0; i < count; i++)
        segment_delete(database, &first[i]);
    free(cursors);
    return damaged;
}

/* False if the chunk that has the series is damaged. Its points are then a gap. */
static bool collect_segment(struct history_database *database, sqlite3_stmt *select,
                            const struct history_segment *segment, uint32_t series,
                            struct history_collector *collector)
{
    DATABASE_BIND(select, chunk_id(segment->id, series), chunk_id(segment->id, UINT32_MAX));
    if (!database_step(database, select))
        return true;
    struct chunk_reader reader;
    if (!read_row(select, &reader)) {
        collector_add(collector, gap_for_loss(segment));
        return false;
    }
    while (chunk_next_run(&reader) && reader.series <= series)
        for (struct history_point point;
             reader.series == series && chunk_next_point(&reader, &point);)
            collector_add(collector, point);
    return true;
}

size_t segments_collect(struct history_database *database, uint32_t series,
                        struct history_collector *collector)
{
    const struct history_selection *wanted = &collector->wanted;
    size_t count, damaged = 0;
    struct history_segment *segments = segments_list(database, &count);
    sqlite3_stmt *select = database_prepare(database, SELECT_CHUNKS);
    /* The range may begin inside a gap, so start at the last reading before it. */
    struct history_collector earlier = {.wanted = *wanted};
    for (size_t i = count; !wanted->latest_only && i-- > 0;)
        if (segments[i].ends < wanted->from && segments[i].ends >= earlier.reading_before)
            collect_segment(database, select, &segments[i], series, &earlier);
    millis start = wanted->latest_only ? wanted->from : earlier.reading_before - 1;
    collector_free(&earlier);
    for (size_t i = 0; i < count; i++)
        if (segments[i].ends >= start && segments[i].begins <= wanted->to)
            damaged += !collect_segment(database, select, &segments[i], series, collector);
    sqlite3_finalize(select);
    free(segments);
    return damaged;
}

/* Restoring */

/* Takes the rest of a run into the segment's times. Every step of the clock lies in a gap, so the
 * time outside gaps is time that has really passed. */
static void measure_run(struct chunk_reader *reader, struct history_segment *segment)
{
    millis duration = 0;
    for (struct history_point point, previous = {0}; chunk_next_point(reader, &point);
         previous = point) {
        segment->begins = MIN(segment->begins, point.first);
        segment->ends = MAX(segment->ends, point.last);
        duration += point.last - (point_is_gap(&previous) ? point.first : previous.last);
    }
    segment->duration = MAX(segment->duration, duration);
}

/* Its width is not known, and 0 only has it thinned once more. */
static struct history_segment measure_segment(struct history_database *database, int64_t id)
{
    struct history_segment segment = {.id = id, .begins = INT64_MAX};
    sqlite3_stmt *select = database_prepare(database, SELECT_CHUNKS);
    DATABASE_BIND(select, chunk_id(id, 0), chunk_id(id, UINT32_MAX));
    for (struct chunk_reader reader;
         database_step(database, select) && read_row(select, &reader);) {
        segment.bytes += (uint64_t)sqlite3_column_bytes(select, 2);
        for (uint32_t last = 0; chunk_next_run(&reader); last = reader.series) {
            segment.series += reader.series != last;
            measure_run(&reader, &segment);
        }
    }
    sqlite3_finalize(select);
    return segment;
}

void segments_restore(struct history_database *database)
{
    sqlite3_stmt *lost =
        database_prepare(database, "SELECT id >> 32 FROM chunks EXCEPT SELECT id FROM segments");
    bool any = false;
    for (; database_step(database, lost); any = true) {
        struct history_segment segment = measure_segment(database, sqlite3_column_int64(lost, 0));
        insert_segment(database, &segment);
    }
    sqlite3_finalize(lost);
    if (any)
        database_run(database,
                     "UPDATE segments SET position = (SELECT count(*) FROM segments other"
                     " WHERE (other.begins, other.id) <= (segments.begins, segments.id))");
}

/* Gives a gap to each series that is not in what is left of the segment. */
static void mark_loss(struct history_database *database, const struct history_segment *segment)
{
    struct segment_writer writer = segment_begin(database, segment->position, segment->width);
    writer.segment.ends = segment->ends;
    sqlite3_stmt *all = database_prepare(database, SELECT_SERIES_IDS);
    struct cursor left = {.select = database_prepare(database, SELECT_CHUNKS)};
    DATABASE_BIND(left.select, chunk_id(segment->id, 0), chunk_id(segment->id, UINT32_MAX));
    while (database_step(database, all)) {
        uint32_t series = (uint32_t)sqlite3_column_int64(all, 0);
        while (!left.ended && left.series < series)
            advance(database, &left);
        if (left.ended || left.series != series)
            segment_add(&writer, series, gap_for_loss(segment));
    }
    segment_end(&writer);
    sqlite3_finalize(left.select);
    sqlite3_finalize(all);
}

void segments_mark_losses(struct history_database *database)
{
    size_t count;
    struct history_segment *segments = segments_list(database, &count);
    sqlite3_stmt *bytes = database_prepare(
        database, "SELECT sum(length(points)) FROM chunks WHERE id BETWEEN ? AND ?");
    for (size_t i = 0; i < count; i++) {
        const struct history_segment *segment = &segments[i];
        DATABASE_BIND(bytes, chunk_id(segment->id, 0), chunk_id(segment->id, UINT32_MAX));
        if (database_step(database, bytes) &&
            (uint64_t)sqlite3_column_int64(bytes, 0) < segment->bytes)
            mark_loss(database, segment);
    }
    sqlite3_finalize(bytes);
    free(segments);
}
