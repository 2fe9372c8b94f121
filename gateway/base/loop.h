/* The one event loop, its timers, and the threads for what must not block it. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"
#include "gateway/base/counters.h"

struct event_base;

/* Each kind of work that would block the loop has threads of its own, so that a backlog of one
 * kind never holds up another. Unless it says otherwise, a kind has one thread, and so keeps its
 * order. */
enum work_kind {
    WORK_ANALYSIS, /* pictures from cameras; a thread for each processor */
    WORK_RESULTS,  /* results files; a thread for each that is being written */
    WORK_ENCODING, /* pictures for clients */
    WORK_IMAGES,   /* saved pictures; a thread for each folder */
    WORK_STATE,    /* the state folder, which operations wait for */
    WORK_HISTORY,  /* past readings; a thread for each file */
    WORK_JOURNAL,  /* the journal in that folder, which nothing waits for */
    WORK_RELOAD,   /* reading a configuration; a thread for each that hangs */
    WORK_KERNEL,   /* system calls that may sleep */
    WORK_KINDS
};

enum { MAX_ANALYSIS_THREADS = 8, MAX_DISK_THREADS = 16, MAX_RELOAD_THREADS = 8 };

struct loop {
    struct event_base *base;
    struct worker *workers[WORK_KINDS];
    unsigned analysis_threads;
    struct counter_sets counters;
    struct timers *timers;
    bool simulated;
};

struct loop *loop_new(void);

/* A loop for tests, whose clock jumps to the next timer whenever nothing else is left to do. So
 * hours pass in a moment, and the same way in every run. Offloaded work takes no time. It suits
 * socket pairs, which deliver at once, but not other processes. There may be only one. */
struct loop *loop_new_simulated(void);

/* Waits for all offloaded work, and calls each `done`. If some is left at `deadline`, as on a disk
 * that hangs, it logs which and returns false. The loop can then never be freed. */
bool loop_finish_work(struct loop *loop, nanos deadline);

/* Finishes all offloaded work first, however long that takes. */
void loop_free(struct loop *loop);

/* Waits for events and handles them, once. */
void loop_turn(struct loop *loop);

/* The same, but waits for 10 ms at most. */
void loop_turn_briefly(struct loop *loop);

/* Runs `work` on a thread for its kind, then `done` on the loop. `context` must live until then.
 * Callers bound what they have outstanding. */
void loop_offload(struct loop *loop, enum work_kind kind, void (*work)(void *),
                  void (*done)(void *), void *context);

/* The same, for a kind with a thread for each path. Work on one path keeps its order, and a disk
 * that hangs holds up no other path. `path` must live as long as `context`. */
void loop_offload_for(struct loop *loop, enum work_kind kind, const char *path,
                      void (*work)(void *), void (*done)(void *), void *context);

/* Takes back the work with this context, so that neither of its functions is called. False if it
 * has begun, and so will finish. */
bool loop_withdraw(struct loop *loop, enum work_kind kind, const void *context);

/* A one-shot timer, which may be set again or freed from its own callback. */
struct timer;

struct timer *timer_new(struct loop *loop, void (*fire)(void *context), void *context);
void timer_free(struct timer *timer);

/* Replaces any earlier setting. A time in the past fires on the next turn; NEVER cancels. */
void timer_at(struct timer *timer, nanos when);
void timer_after(struct timer *timer, nanos delay);

/* As timer_at, but never postpones. */
void timer_no_later_than(struct timer *timer, nanos when);
