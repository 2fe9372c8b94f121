/* The open adapters, and how they come to match a configuration. */
#pragma once

#include "gateway/engine/engine.h"

/* Zeroed, there are none. */
struct buses {
    struct bus open[MAX_ADAPTERS];
    size_t count;
};

/* Opens those of the engine's configuration that are not open. False if one cannot be. */
bool buses_open(struct buses *buses, struct engine *engine, struct diag *diag);
void buses_close(struct buses *buses);

/* A reload calls these in order, and then buses_open. */

/* Tries or claims all that the adapters of `config` need, and disturbs none that is open. */
bool buses_prepare(const struct buses *buses, struct engine *engine, struct config *config,
                   struct diag *diag);

/* Closes those that `config` drops or changes. Those that stay take its permissions, and it takes
 * the sections that they point into. */
void buses_commit(struct buses *buses, struct config *config);
