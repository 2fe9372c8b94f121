/* Reads and writes the segments of the history file. A failure is left in the database's `error`.
 * The caller begins and commits transactions. */
#pragma once

#include "adapters/history/chunk.h"
#include "adapters/history/database.h"
#include "adapters/history/thinning.h"

/* All of them, in order of position, for the caller to free. */
struct history_segment *segments_list(struct history_database *database, size_t *count);

void segment_delete(struct history_database *database, const struct history_segment *segment);

/* When the last segment ends, and how long it took; both are 0 if there is none. */
void segments_last(struct history_database *database, millis *ends, millis *duration);

/* Adds the batch as the last segment. `series` has the id for each channel number. */
void segments_add_batch(struct history_database *database, const struct history_batch *batch,
                        const uint32_t *series);

/* Adds a segment in which every series begins a gap, just after the end of the last one. */
void segments_add_gap(struct history_database *database);

/* Adds the rows of `segments` that are missing for some chunks, after damage. */
void segments_restore(struct history_database *database);

/* Adds gaps where chunks are missing after damage, so that no line is drawn across the loss. */
void segments_mark_losses(struct history_database *database);

/* The next two put a gap in place of a chunk that fails its checksum, and return how many those
 * were. */

/* Replaces neighbours by one segment, thinned to `width`. */
size_t segments_merge(struct history_database *database, const struct history_segment *first,
                      size_t count, millis width);

/* Gives the collector the points of one series in its range, and the last ones before that. */
size_t segments_collect(struct history_database *database, uint32_t series,
                        struct history_collector *collector);
