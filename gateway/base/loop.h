/* The one event loop, its timers, and the worker thread for what must not block it. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"
#include "gateway/base/counters.h"

struct event_base;

struct loop {
    struct event_base *base;
    struct worker *worker;
    struct counter_sets counters;
    struct simulated_time *simulated; /* NULL on the real clock */
};

struct loop *loop_new(void);

/* A loop for tests, whose clock jumps to the next timer whenever nothing else is left to do. So
 * hours pass in a moment, and the same way in every run. Offloaded work takes no time. It suits
 * socket pairs, which deliver at once, but not other processes. There may be only one. */
struct loop *loop_new_simulated(void);
void loop_free(struct loop *loop);

/* Waits for events and handles them, once. */
void loop_turn(struct loop *loop);

/* Runs `work` on the worker thread, then `done` on the loop. Work cannot be cancelled, so
 * `context` must live until `done`. Callers bound what they have outstanding. */
void loop_offload(struct loop *loop, void (*work)(void *), void (*done)(void *), void *context);

/* A one-shot timer, which may be set again or freed from its own callback. */
struct timer;

struct timer *timer_new(struct loop *loop, void (*fire)(void *context), void *context);
void timer_free(struct timer *timer);

/* Replaces any earlier setting. A time in the past fires on the next turn; NEVER cancels. */
void timer_at(struct timer *timer, nanos when);
void timer_after(struct timer *timer, nanos delay);

/* As timer_at, but never postpones. */
void timer_no_later_than(struct timer *timer, nanos when);
