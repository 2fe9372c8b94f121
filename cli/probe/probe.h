/* Finds what is plugged into a relay, through the engine's own operations. */
#pragma once

#include "adapters/common/command.h"
#include "gateway/config/config.h"
#include "gateway/config/keys.h"

struct probe_request {
    const struct command *command; /* for its usage line */
    const struct catalogue *catalogue;
    const char *address, *password_file;
    uint32_t bases[KEY_MAX_ITEMS]; /* to try besides the 24-bit ones */
    size_t base_count;
};

/* Prints a starter configuration. Returns the exit status. */
int probe(const struct probe_request *request);
