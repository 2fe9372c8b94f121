/* A chunk: the points of several series, packed into the bytes of one row of the history file.
 * docs/history.md describes the format. */
#pragma once

#include "adapters/common/history_points.h"

/* A zeroed writer is empty. */
struct chunk_writer {
    uint8_t *bytes;
    size_t length, capacity;
    uint32_t series; /* the last that was added */
    millis base;
};

/* Adds points, which must be in order of time. `series` must not be lower than the one before. */
void chunk_add(struct chunk_writer *writer, uint32_t series, const struct history_points *points);

/* Empties the writer, and keeps its memory. */
void chunk_restart(struct chunk_writer *writer);
void chunk_writer_free(struct chunk_writer *writer);

/* Reads any bytes safely; it ends at the first that make no sense. */
struct chunk_reader {
    const uint8_t *at, *run_end, *end;
    uint32_t series; /* of the present run of points */
    millis base, time;
};

struct chunk_reader chunk_read(const uint8_t *bytes, size_t length);

/* Moves to the next run of points. One series may have several in a row. False at the end. */
bool chunk_next_run(struct chunk_reader *reader);

/* False at the end of the run. */
bool chunk_next_point(struct chunk_reader *reader, struct history_point *point);
