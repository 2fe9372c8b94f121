/* Reads and writes the segments of the history file. A failure is left in the database's `error`.
 * The caller begins and commits transactions. */
#pragma once

#include "adapters/history/chunk.h"
#include "adapters/history/database.h"
#include "adapters/history/thinning.h"

/* All of them, in order of position, for the caller to free. */
struct history_segment *segments_list(struct history_database *database, size_t *count);

void segment_delete(struct history_database *database, const struct history_segment *segment);

/* Makes a new segment from points that come series by series, the lowest first. */
struct segment_writer {
    struct history_database *database;
    struct history_segment segment;
    sqlite3_stmt *insert;
    struct chunk_writer chunk;
    uint32_t series;
    struct history_points points; /* of that series, not yet in the chunk */
};

/* A position of 0 puts it after all the others. */
struct segment_writer segment_begin(struct history_database *database, int64_t position,
                                    millis width);
void segment_add(struct segment_writer *writer, uint32_t series, struct history_point point);
void segment_end(struct segment_writer *writer);

/* Makes the segments again that damage has taken from their chunks. */
void segments_restore(struct history_database *database);

/* Puts gaps where damage has taken chunks from their segments, so that no line bridges them. */
void segments_mark_losses(struct history_database *database);

/* The next two pass over chunks that fail their checksum, and return how many those were. */

/* Replaces neighbours by one segment, thinned to `width`. */
size_t segments_merge(struct history_database *database, const struct history_segment *first,
                      size_t count, millis width);

/* Gives the collector the points of one series. */
size_t segments_collect(struct history_database *database, uint32_t series,
                        struct history_collector *collector);
