/* The [history] section: it gathers every reading into batches, and has a store write them on
 * the history's own thread. */
#pragma once

#include "adapters/history/store.h"
#include "gateway/engine/engine.h"

/* It opens, reloads and reports its health as a bus does. */
extern const struct adapter_kind history_section;

struct archive;

/* The one that is open, or NULL. Do not keep it: a reload may close it. */
struct archive *archive_of(const struct engine *engine);

/* Runs store_read for a query whose name, unit and selection are set, and then calls `done` with
 * it on the loop. loop_withdraw(WORK_HISTORY, job) can take it back. */
struct archive_job {
    struct store_query query;
    struct history_store *store;
};

void archive_read(struct archive *archive, struct archive_job *job, void (*done)(void *job));
