#include "gateway/config/adapter.h"

#include <stdlib.h>

static const char *const access_names[] = {"read-only", "measure", "control", NULL};

const struct key adapter_keys[] = {
    {KEY(struct adapter_config, access, key_choice), .choices = access_names,
     .fallback = "read-only",
     .doc = "`measure` adds the operation acquire; `control` adds all the operations"},
    {0},
};

const struct key listening_adapter_keys[] = {
    {KEY(struct adapter_config, allow, key_networks),
     .doc = "Who may connect over TCP. By default, whoever can reach the port"},
    {0},
};

const char *access_name(enum access access)
{
    return access_names[access];
}

void adapter_config_release(struct adapter_config *config)
{
    if (--config->references)
        return;
    arena_free(&config->arena);
    free(config);
}
