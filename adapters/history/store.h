/* The history file. Every call blocks, and they belong to one thread at a time. A store outlives
 * any fault of its file: it keeps the batches that it could not write, and tries again. */
#pragma once

#include "adapters/history/batch.h"
#include "adapters/history/database.h"

/* What is held in memory while the file cannot be written. Beyond either, the oldest batch goes. */
enum { BACKLOG_ENTRIES = 500000, BACKLOG_ROSTERS = 4 };

struct store_counts {
    uint64_t batches, readings, readings_lost, failures, rebuilds, damaged_chunks, merges;
};

struct store_status {
    struct store_counts counts;
    uint64_t file_bytes;
    char error[DATABASE_ERROR_SIZE]; /* why the file cannot be written at present, or "" */
};

/* Touches no file yet. */
struct history_store *store_new(const char *path, uint64_t limit);
void store_free(struct history_store *store);

/* Takes the batch, and writes it in one transaction, after any that still wait. */
void store_write(struct history_store *store, struct history_batch *batch);

/* Does one step of joining, thinning or shrinking. False if there was none to do, or it failed. */
bool store_compact(struct history_store *store);

struct store_query {
    char name[MAX_NAME + 1], unit[MAX_UNIT + 1];
    struct history_points newer; /* of a batch that the store has not been given yet */
    bool newer_follow_break;     /* as that batch does */
    struct history_collector collector;
};

/* Fills and finishes the collector. If the file cannot be read, it gets what is in memory. */
void store_read(struct history_store *store, struct store_query *query);

const struct store_status *store_status(const struct history_store *store);

/* Where a damaged file is put, after its own name. */
#define DAMAGED_SUFFIX ".damaged"
