/* A cycle's results file. Lines are appended on another thread, whole or not at all. Those
 * that cannot be written yet wait in memory, up to a bound, and are tried again. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/waiters.h"

/* `name` is the cycle's, for the counters. */
struct results_file *results_file_new(struct loop *loop, const char *path, const char *name);

/* Lines that still wait get one more try, at the latest when the loop is freed. */
void results_file_free(struct results_file *file);

/* `line` has no newline. False if too many wait already. The bound leaves room for `burst` lines
 * that come at once. */
bool results_file_add(struct results_file *file, const char *line, uint32_t burst);

/* `waiter` ends once the lines so far can be read, however late that is. It must have left before
 * the file is freed. Follow this with a flush. */
void results_file_await_lines(struct results_file *file, struct waiter *waiter);

/* Has the lines so far put on the disk. `waiter`, which may be NULL, ends once they are there or
 * have failed to get there, or the disk is found to hang. That may be before this returns. */
void results_file_flush(struct results_file *file, struct waiter *waiter);

/* Why lines cannot be written at present; otherwise "". */
const char *results_file_fault(const struct results_file *file);
