/* The gateway's side of the command segment: the command word and the mailboxes. Whatever is read
 * there is copied first, and acts only if its check holds. */
#pragma once

#include "adapters/shm/lib/view.h"
#include "gateway/engine/operations.h"

struct shm_command_counters {
    uint64_t requests, bad_requests;
};

struct shm_commands;

/* `base` is a new command segment, with the label of `run`. */
struct shm_commands *commands_new(struct engine *engine, const struct adapter_config *bus,
                                  void *base, uint32_t run, struct shm_command_counters *counters);

/* Tells the requesters. Running operations go on, but their results are dropped. The memory must
 * still be there. */
void commands_free(struct shm_commands *commands);

void commands_serve_mailboxes(struct shm_commands *commands);

/* Call this at each whole second. */
void commands_serve_command_word(struct shm_commands *commands);

bool commands_are_intact(const struct shm_commands *commands);
