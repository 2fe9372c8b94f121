/* The engine as the program drives it: start, reload and stop. */
#pragma once

#include "gateway/engine/engine.h"

struct engine_options {
    bool serve;         /* open the adapters and `listen` ports, and measure periodically */
    bool no_switching;  /* switch no power, and set no analog output; only without `serve` */
    bool ignore_rivals; /* work on a driver even if another gateway runs it */
    FILE *trace;        /* gets every request to a relay; or NULL */
};

/* Keeps a reference to `config`. NULL, with an error in `diag`, if a port, a segment or the state
 * folder cannot be opened. Nothing touches a driver before the loop turns. */
struct engine *engine_start(struct loop *loop, struct config *config,
                            const struct engine_options *options, struct diag *diag);

/* A reload first prepares: it tries or claims whatever could fail, and changes nothing. False,
 * with an error in `diag`, if something did. One of the next two must follow either way. */
bool engine_prepare_reload(struct engine *engine, struct config *config, struct diag *diag);

void engine_refuse_reload(struct engine *engine, const char *cause);

/* The last two turn the loop themselves, while the steps on the relays that they pause finish or
 * are unwound. So call them from outside the loop. */

/* Only what changes pauses. `diag` gets whatever fails although it was prepared. */
void engine_commit_reload(struct engine *engine, struct config *config, struct diag *diag);

/* A stop takes no longer than this from when it is asked for, with its writes to disk. */
#define MAX_STOP_TIME (4600 * MILLISECOND)

/* Shortens a reload that is under way, so that the stop that follows keeps to that time. */
void engine_expect_stop(struct engine *engine, nanos asked);

/* Puts the devices to sleep, closes the adapters, and frees the engine. */
void engine_stop(struct engine *engine);

/* For tests that inject faults into the simulated hardware. */
struct simulation *engine_simulation(const struct engine *engine);
