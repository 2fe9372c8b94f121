/* The gateway's side of the command segment: the command word and the mailboxes. Whatever is read
 * there is copied first, and acts only if its check holds. */
#pragma once

#include "adapters/shm/lib/checks.h"
#include "gateway/engine/operations.h"

struct command_counters {
    uint64_t requests, bad_requests;
};

struct commands;

/* `base` is a new command segment, with the label of `run`. */
struct commands *commands_new(struct engine *engine, const struct adapter_config *bus, void *base,
                              uint32_t run, struct command_counters *counters);

/* Tells the requesters. Running operations go on, but their results are dropped. The memory must
 * still be there. */
void commands_free(struct commands *commands);

void commands_serve_mailboxes(struct commands *commands);

/* Call this at each whole second. */
void commands_serve_command_word(struct commands *commands);

bool commands_are_intact(const struct commands *commands);
