/* The history file. Its calls block, and they belong to one thread at a time. A store outlives
 * any fault of its file: it keeps the batches that it could not write, and tries again. */
#pragma once

#include "adapters/history/rebuild.h"

/* The batches that could not be written by the end are kept under the file's name and this. */
#define PENDING_SUFFIX ".pending"

struct store_counts {
    uint64_t batches, readings, readings_lost, failures, rebuilds, damaged_chunks, merges;
};

struct store_status {
    struct store_counts counts;
    uint64_t file_bytes;
    size_t unwritten; /* entries that wait in memory */
    struct unit_changes unit_changes;
    bool pending_was_damaged;
    char error[DATABASE_ERROR_SIZE]; /* why the file cannot be written at present, or "" */
};

/* These touch no file. */
struct history_store *store_new(const char *path, uint64_t limit);
void store_set_limit(struct history_store *store, uint64_t limit);
void store_add(struct history_store *store, struct history_batch *batch); /* takes the batch */
struct store_status store_status(const struct history_store *store);

/* Writes the oldest batch in one transaction. With none to write, it does one step of merging,
 * thinning or shrinking. False if there was nothing to do, or it failed. */
bool store_step(struct history_store *store);

/* Writes what it can in a short time, and saves the rest in the pending file for the next store.
 * If that fails, it returns false and sets errno, and the `unwritten` entries are lost. */
bool store_finish(struct history_store *store);

void store_free(struct history_store *store);

struct store_query {
    char name[MAX_NAME + 1], unit[MAX_UNIT + 1];
    struct batch_queue newer; /* from batches_select, of batches that the store has not got yet */
    struct history_collector collector;
    char error[DATABASE_ERROR_SIZE];
};

/* Fills and finishes the collector. If the file cannot be read, it returns false, with no points
 * and an `error`. */
bool store_read(struct history_store *store, struct store_query *query);
