/* What the commands that run an engine share: the loop, the engine and the signals. */
#pragma once

#include "gateway/engine/control.h"

struct daemon {
    struct loop *loop;
    struct engine *engine;
    struct event *signals[3];
    bool stop_asked, reload_asked;
    nanos stop_deadline; /* 0 until a signal asks for a stop */
};

/* Prints why, if it fails. */
bool daemon_start(struct daemon *daemon, struct config *config,
                  const struct engine_options *options);

/* daemon_start in two halves. Until the second, SIGTERM ends the process at once, so work between
 * them may wait for a disk. Nothing has touched a driver by then. */
bool daemon_open(struct daemon *daemon, struct config *config,
                 const struct engine_options *options);
void daemon_catch_signals(struct daemon *daemon);

/* If a disk hangs, this names it and ends the process with status 1. */
void daemon_stop(struct daemon *daemon);

/* The line of `acquire` for each channel of a source. Returns whether all are good. */
bool print_source(FILE *out, const struct engine *engine, const struct source_config *source);
