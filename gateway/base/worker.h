/* The thread behind loop_offload. It starts with the first piece of work. */
#pragma once

#include <stdbool.h>

struct event_base;
struct worker;

struct worker *worker_new(struct event_base *base);
void worker_submit(struct worker *worker, void (*work)(void *), void (*done)(void *),
                   void *context);

/* Waits for all the work, and calls each `done`. False if there was none. */
bool worker_finish(struct worker *worker);

/* Finishes all the work first, and calls each `done`. */
void worker_free(struct worker *worker);

/* Starts a detached thread that takes no signals. Returns 0 or an errno value. */
int thread_start(void *(*run)(void *), void *context);
