/* The threads behind one kind of offloaded work. Each starts when work first finds the others
 * busy. All but thread_start is for the loop's thread. */
#pragma once

#include <stdbool.h>

struct event_base;
struct worker;

struct worker *worker_new(struct event_base *base, unsigned max_threads);

/* Work with one `path` is done in order, one at a time. The path may be NULL, and must otherwise
 * last until `done`. */
void worker_submit(struct worker *worker, const char *path, void (*work)(void *),
                   void (*done)(void *), void *context);

/* Forgets the work with this context, unless it has begun. Returns whether it did. */
bool worker_withdraw(struct worker *worker, const void *context);

bool worker_is_busy(const struct worker *worker);

/* Waits this long at most for work to end, and calls each `done`. False if there was none. */
bool worker_poll(struct worker *worker, int timeout_ms);

/* Waits for all the work, and calls each `done`. False if there was none. */
bool worker_finish(struct worker *worker);

/* There must be no work left. */
void worker_free(struct worker *worker);

/* The processors that this process may use; at least 1. */
unsigned thread_processors(void);

/* Starts a detached thread that takes no signals. Returns 0 or an errno value. */
int thread_start(void *(*run)(void *), void *context);
