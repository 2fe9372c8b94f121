#include "gateway/base/loop.h"

#include <event2/event.h>
#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/queue.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

struct timer {
    struct loop *loop;
    struct event *event;
    TAILQ_ENTRY(timer) entry; /* in simulated time, while it is set */
    nanos when;
    void (*fire)(void *);
    void *context;
};

struct simulated_time {
    TAILQ_HEAD(, timer) timers; /* the earliest first */
};

struct loop *loop_new(void)
{
    struct event_config *config = must(event_config_new());
    /* Jobs last a millisecond or so, which epoll's own timeout is too coarse for. */
    event_config_set_flag(config, EVENT_BASE_FLAG_PRECISE_TIMER | EVENT_BASE_FLAG_NO_CACHE_TIME |
                                      EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV);
    struct loop *loop = NEW(struct loop);
    loop->base = must(event_base_new_with_config(config));
    event_config_free(config);
    loop->analysis_threads = MIN(thread_processors(), MAX_ANALYSIS_THREADS);
    const unsigned threads[WORK_KINDS] = {[WORK_ANALYSIS] = loop->analysis_threads,
                                          [WORK_RESULTS] = MAX_DISK_THREADS,
                                          [WORK_IMAGES] = MAX_DISK_THREADS,
                                          [WORK_HISTORY] = MAX_DISK_THREADS};
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++)
        loop->workers[kind] = worker_new(loop->base, MAX(threads[kind], 1));
    TAILQ_INIT(&loop->counters);
    return loop;
}

struct loop *loop_new_simulated(void)
{
    struct loop *loop = loop_new();
    loop->simulated = NEW(struct simulated_time);
    TAILQ_INIT(&loop->simulated->timers);
    clock_simulate(true);
    return loop;
}

/* False if there was none. A `done` may offload more. */
static bool finish_offloaded_work(struct loop *loop)
{
    bool any = false;
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++)
        any |= worker_finish(loop->workers[kind]);
    return any;
}

static const char *const work_names[WORK_KINDS] = {
    [WORK_ANALYSIS] = "analysing pictures",      [WORK_RESULTS] = "writing results",
    [WORK_ENCODING] = "encoding a picture",      [WORK_IMAGES] = "saving pictures",
    [WORK_STATE] = "writing the state folder",   [WORK_HISTORY] = "writing the history",
    [WORK_RELOAD] = "the disk work of a reload", [WORK_KERNEL] = "a request to the kernel",
    [WORK_JOURNAL] = "writing the journal",
};

bool loop_finish_work(struct loop *loop, nanos deadline)
{
    bool busy = true;
    while (busy && clock_now() < deadline) {
        busy = false;
        for (enum work_kind kind = 0; kind < WORK_KINDS; kind++)
            busy |= worker_poll(loop->workers[kind], 1);
    }
    busy = false;
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++) {
        worker_poll(loop->workers[kind], 0);
        if (!worker_is_busy(loop->workers[kind]))
            continue;
        log_error("%s did not end in time, and is given up", work_names[kind]);
        busy = true;
    }
    return !busy;
}

void loop_free(struct loop *loop)
{
    while (finish_offloaded_work(loop))
        continue;
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++)
        worker_free(loop->workers[kind]);
    event_base_free(loop->base);
    if (loop->simulated)
        clock_simulate(false);
    free(loop->simulated);
    free(loop);
}

/* Handles what the descriptors have now. False if they had nothing. */
static bool handle_ready_descriptors(struct loop *loop)
{
    event_base_get_max_events(loop->base, EVENT_BASE_COUNT_ACTIVE, true);
    event_base_loop(loop->base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
    return event_base_get_max_events(loop->base, EVENT_BASE_COUNT_ACTIVE, true) > 0;
}

static void turn_in_simulated_time(struct loop *loop)
{
    /* Each turn takes a little time, so that code which looks until a deadline reaches it. */
    clock_advance(MICROSECOND);
    if (finish_offloaded_work(loop) || handle_ready_descriptors(loop))
        return;
    struct timer *timer = TAILQ_FIRST(&loop->simulated->timers);
    if (!timer)
        return;
    clock_advance(MAX(timer->when, clock_now()) - clock_now());
    timer_at(timer, NEVER);
    timer->fire(timer->context);
}

void loop_turn(struct loop *loop)
{
    if (loop->simulated)
        turn_in_simulated_time(loop);
    else
        event_base_loop(loop->base, EVLOOP_ONCE);
}

static void do_nothing(void *context)
{
}

void loop_turn_briefly(struct loop *loop)
{
    struct timer *limit = timer_new(loop, do_nothing, NULL);
    timer_after(limit, 10 * MILLISECOND);
    loop_turn(loop);
    timer_free(limit);
}

void loop_offload(struct loop *loop, enum work_kind kind, void (*work)(void *),
                  void (*done)(void *), void *context)
{
    worker_submit(loop->workers[kind], NULL, work, done, context);
}

void loop_offload_for(struct loop *loop, enum work_kind kind, const char *path,
                      void (*work)(void *), void (*done)(void *), void *context)
{
    worker_submit(loop->workers[kind], path, work, done, context);
}

bool loop_withdraw(struct loop *loop, enum work_kind kind, const void *context)
{
    return worker_withdraw(loop->workers[kind], context);
}

static void on_timeout(evutil_socket_t fd, short what, void *context)
{
    struct timer *timer = context;
    timer->when = NEVER;
    timer->fire(timer->context);
}

struct timer *timer_new(struct loop *loop, void (*fire)(void *), void *context)
{
    struct timer *timer = NEW(struct timer);
    *timer = (struct timer){.loop = loop, .when = NEVER, .fire = fire, .context = context};
    timer->event = must(evtimer_new(loop->base, on_timeout, timer));
    return timer;
}

void timer_free(struct timer *timer)
{
    if (!timer)
        return;
    timer_at(timer, NEVER);
    event_free(timer->event);
    free(timer);
}

static void set_in_simulated_time(struct timer *timer, nanos when)
{
    struct simulated_time *time = timer->loop->simulated;
    if (timer->when != NEVER)
        TAILQ_REMOVE(&time->timers, timer, entry);
    timer->when = when;
    if (when == NEVER)
        return;
    struct timer *later = TAILQ_FIRST(&time->timers);
    while (later && later->when <= when)
        later = TAILQ_NEXT(later, entry);
    if (later)
        TAILQ_INSERT_BEFORE(later, timer, entry);
    else
        TAILQ_INSERT_TAIL(&time->timers, timer, entry);
}

void timer_at(struct timer *timer, nanos when)
{
    if (when == timer->when)
        return;
    if (timer->loop->simulated) {
        set_in_simulated_time(timer, when);
        return;
    }
    timer->when = when;
    if (when == NEVER) {
        evtimer_del(timer->event);
        return;
    }
    /* libevent counts whole microseconds; one more keeps it from firing early. */
    nanos now = clock_now();
    nanos micros = when > now ? (when - now) / MICROSECOND + 2 : 0;
    struct timeval delay = {(time_t)(micros / 1000000), (suseconds_t)(micros % 1000000)};
    evtimer_add(timer->event, &delay);
}

void timer_after(struct timer *timer, nanos delay)
{
    timer_at(timer, clock_now() + delay);
}

void timer_no_later_than(struct timer *timer, nanos when)
{
    timer_at(timer, MIN(when, timer->when));
}
