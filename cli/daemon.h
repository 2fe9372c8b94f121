/* What the commands that run an engine share: the loop, the engine and the signals. */
#pragma once

#include "gateway/engine/control.h"

struct daemon {
    struct loop *loop;
    struct engine *engine;
    struct event *signals[3];
    bool stop_asked, reload_asked;
};

/* Prints why, if it fails. */
bool daemon_start(struct daemon *daemon, struct config *config,
                  const struct engine_options *options);
void daemon_stop(struct daemon *daemon);

/* The line of `acquire` for each channel of a source. Returns whether all are good. */
bool print_source(FILE *out, const struct engine *engine, const struct source_config *source);
