/* A cycle's `results_dir`, with a file for each run. The file grows as NAME-TIME.partial, and is
 * renamed to NAME-TIME.txt once the run is complete and on the disk. So a gateway that is killed
 * leaves nothing that passes for a complete run. The work is done on another thread, and what
 * cannot be written yet waits in memory, up to a bound. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/waiters.h"

enum { MAX_WAITING_RUNS = 100 };

/* `name` is the cycle's. */
struct results_folder *results_folder_new(struct loop *loop, const char *path, const char *name);

/* No run may be open, and no waiter left. What still waits gets one more try. */
void results_folder_free(struct results_folder *folder);

void results_folder_begin_run(struct results_folder *folder, nanos unix_time);

/* `line` has no newline. */
void results_folder_add(struct results_folder *folder, const char *line);

/* Only a run for which this is called gets a file. */
void results_folder_keep_run(struct results_folder *folder);

/* `named` is NULL for a run that is not complete. Otherwise it ends as done when the file has its
 * name, however late; or at once as not good, if too many runs wait for the disk. */
void results_folder_end_run(struct results_folder *folder, struct waiter *named);

/* `waiter` ends once nothing waits, or a write has failed, or the disk is found to hang. That may
 * be before this returns. */
void results_folder_await(struct results_folder *folder, struct waiter *waiter);

/* Why files cannot be written at present; otherwise "". */
const char *results_folder_fault(const struct results_folder *folder);
