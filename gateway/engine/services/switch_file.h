/* Keeps what operators have switched in the state folder. A write that fails is tried again until
 * it holds. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/engine/services/switches.h"
#include "gateway/engine/services/waiters.h"

struct switch_file;

/* `switches` must be as the folder has them, and outlive the file. Each failure is counted in
 * `failures`. */
struct switch_file *switch_file_new(struct loop *loop, const struct switches *switches,
                                    const struct config *config, uint64_t *failures);

/* A write that is under way goes on, and loop_finish_work waits for it. */
void switch_file_free(struct switch_file *file);
bool switch_file_is_writing(const struct switch_file *file);

/* Writes the switches, if they have changed and `config` has a state folder. Then `waiter`, which
 * may be NULL, ends as done even if the write fails or hangs, since the switch itself was made. */
void switch_file_save(struct switch_file *file, const struct config *config, struct waiter *waiter);

/* True from a write that fails or hangs until the folder has the switches as they are. */
bool switch_file_is_failing(const struct switch_file *file);
