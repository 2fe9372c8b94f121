/* The shared-memory adapter. See docs/shared-memory.md. */
#pragma once

#include <sys/types.h>

#include "gateway/config/adapter.h"

extern const struct adapter_kind shm_adapter;

/* settings.c: the keys of an [shm] section, and what can be said of it without opening it. */

enum { SHORT_NAME_LIMIT = 31 };

struct shm_group {
    bool given;
    gid_t id;
};

struct shm_settings {
    const char *name; /* starts with its slash */
    uint32_t mode, command_mode;
    struct shm_group group;
};

extern const struct key shm_keys[];

void shm_check(const struct adapter_config *self, const struct config *config, struct diag *diag);
bool shm_locate(const struct adapter_config *self, const struct channel_config *channel, char *text,
                size_t size);
void shm_print_example(const struct adapter_config *self, const struct channel_config *channel,
                       FILE *out);
