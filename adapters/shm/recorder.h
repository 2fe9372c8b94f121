/* For `lwgate record`: turns the chosen channels of a segment into rows of CSV. See
 * docs/recording.md. */
#pragma once

#include <lwgate/daqnet.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "gateway/base/csv.h"

/* record_file.c: where a recording goes. It is a stream, or a file of whole rows that is rotated
 * within a limit. */

struct record_file_options {
    const char *path; /* "-" is stdout */
    uint64_t rotate;  /* the most bytes in one file; 0: no rotation */
    uint64_t limit;   /* the most bytes in all; 0: none. At least twice `rotate` */
};

struct record_file;

/* Each reports its failure on stderr. An earlier recording at the path is continued. Every file
 * begins with the line `header`. */
struct record_file *record_file_open(const struct record_file_options *output, const char *header);

/* Takes whole rows. After a failure the file still ends with a whole row. */
bool record_file_write(struct record_file *file, const char *rows, size_t length);

bool record_file_close(struct record_file *file);

/* recorder.c: reads the segment, and makes the rows. */

struct recorder_totals {
    uint64_t readings, blocks;
    uint64_t invalid_blocks;                 /* that the gateway did not measure */
    uint64_t missed_blocks, missed_readings; /* that went by before we could read them */
};

struct recorder;

/* Chooses the channels that match any of `globs`, which ends with NULL; with none, all. Reports
 * on stderr and returns NULL if a glob matches nothing. Everything is borrowed. It records either
 * only rehearsals or none, since no row would tell their values from real ones. */
struct recorder *recorder_new(struct daqnet *handle, char *const *globs, enum csv_style style,
                              bool of_rehearsal);
void recorder_free(struct recorder *recorder);

/* The first line of every file. */
const char *recorder_header(const struct recorder *recorder);

/* Waits briefly for new data, and writes it. Goes on while the gateway is away. False if the file
 * failed. */
bool recorder_step(struct recorder *recorder, struct record_file *file);

struct recorder_totals recorder_totals(const struct recorder *recorder);
