/* Turns the chosen channels of a segment into rows of CSV. See docs/recording.md. */
#pragma once

#include <lwgate/daqnet.h>

#include "adapters/shm/recorder/record_file.h"
#include "gateway/base/csv.h"

struct recorder_totals {
    uint64_t readings, blocks;
    uint64_t invalid_blocks;                 /* that the gateway did not measure */
    uint64_t missed_blocks, missed_readings; /* that went by before we could read them */
};

struct recorder;

/* Chooses the channels that match any of `globs`, which ends with NULL; with none, all. Reports
 * on stderr and returns NULL if a glob matches nothing. Everything is borrowed. */
struct recorder *recorder_new(struct daqnet *handle, char *const *globs, enum csv_style style);
void recorder_free(struct recorder *recorder);

/* The first line of every file. */
const char *recorder_header(const struct recorder *recorder);

/* Waits a moment for news, and writes it. Outlasts the gateway. False if the file failed. */
bool recorder_step(struct recorder *recorder, struct record_file *file);

struct recorder_totals recorder_totals(const struct recorder *recorder);
