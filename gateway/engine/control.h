/* The engine as the program drives it: start, reload and stop. */
#pragma once

#include "gateway/engine/engine.h"

struct engine_options {
    bool serve;  /* open the adapters and `listen` ports, and measure periodically */
    FILE *trace; /* gets every request to a relay; or NULL */
};

/* Keeps a reference to `config`. NULL, with an error in `diag`, if a port, a segment or the state
 * folder cannot be had. Nothing touches a driver before the loop turns. */
struct engine *engine_start(struct loop *loop, struct config *config,
                            const struct engine_options *options, struct diag *diag);

/* The next two turn the loop themselves, for a few seconds at most, while the steps under way
 * finish or are unwound. So call them from outside the loop. */

/* On failure nothing has changed, and `diag` says why. */
bool engine_reload(struct engine *engine, struct config *config, struct diag *diag);

/* Puts the devices to sleep, closes the adapters, and frees the engine. */
void engine_stop(struct engine *engine);

/* For a reload that never got as far as engine_reload. */
void engine_count_refused_reload(struct engine *engine);
