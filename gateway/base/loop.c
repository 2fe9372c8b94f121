#include "gateway/base/loop.h"

#include <event2/event.h>
#include <stdlib.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

struct timer {
    struct loop *loop;
    nanos when;      /* as it was set, or NEVER */
    nanos due;       /* the same, but on the real clock not earlier than it was set */
    uint64_t serial; /* of its setting: of those that are due together, the first set fires first */
    size_t position; /* in the heap, while it is set */
    void (*fire)(void *);
    void *context;
};

/* Jobs last a millisecond or so, which epoll's own timeout is too coarse for. libevent's precise
 * timers cost a system call in every turn, and so for every request of a client. This alarm is set
 * only when the earliest timer changes. */
struct timers {
    struct timer **heap; /* the earliest first */
    size_t count, capacity;
    uint64_t next_serial;
    struct event *alarm; /* on a timerfd */
    nanos alarm_time;
    bool alarm_rang;
};

static void on_alarm(evutil_socket_t fd, short what, void *context)
{
    ((struct timers *)context)->alarm_rang = true;
}

static struct timers *timers_new(struct event_base *base)
{
    struct timers *timers = NEW(struct timers);
    int fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    timers->alarm_time = NEVER;
    timers->alarm =
        must(fd < 0 ? NULL : event_new(base, fd, EV_READ | EV_PERSIST, on_alarm, timers));
    must_watch(timers->alarm);
    return timers;
}

static void timers_free(struct timers *timers)
{
    int fd = event_get_fd(timers->alarm);
    event_free(timers->alarm);
    close(fd);
    free(timers->heap);
    free(timers);
}

static struct timer *earliest_timer(const struct timers *timers)
{
    return timers->count ? timers->heap[0] : NULL;
}

static void fire_timer(struct timer *timer)
{
    timer_at(timer, NEVER);
    timer->fire(timer->context);
}

struct loop *loop_new(void)
{
    struct event_config *config = must(event_config_new());
    event_config_set_flag(config, EVENT_BASE_FLAG_NO_CACHE_TIME | EVENT_BASE_FLAG_NOLOCK |
                                      EVENT_BASE_FLAG_IGNORE_ENV);
    struct loop *loop = NEW(struct loop);
    loop->base = must(event_base_new_with_config(config));
    event_config_free(config);
    loop->timers = timers_new(loop->base);
    loop->analysis_threads = MIN(thread_processors(), MAX_ANALYSIS_THREADS);
    const unsigned threads[WORK_KINDS] = {[WORK_ANALYSIS] = loop->analysis_threads,
                                          [WORK_RESULTS] = MAX_DISK_THREADS,
                                          [WORK_IMAGES] = MAX_DISK_THREADS,
                                          [WORK_HISTORY] = MAX_DISK_THREADS,
                                          [WORK_RELOAD] = MAX_RELOAD_THREADS};
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++)
        loop->workers[kind] = worker_new(loop->base, MAX(threads[kind], 1));
    TAILQ_INIT(&loop->counters);
    return loop;
}

struct loop *loop_new_simulated(void)
{
    struct loop *loop = loop_new();
    loop->simulated = true;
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
    timers_free(loop->timers);
    event_base_free(loop->base);
    if (loop->simulated)
        clock_simulate(false);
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
    struct timer *timer = earliest_timer(loop->timers);
    if (!timer)
        return;
    clock_advance(MAX(timer->when, clock_now()) - clock_now());
    fire_timer(timer);
}

/* Setting it also silences it, so it is never read. */
static void set_alarm(struct timers *timers, nanos when, nanos now)
{
    if (when == timers->alarm_time && !timers->alarm_rang)
        return;
    nanos delay = when == NEVER ? 0 : when - now;
    struct itimerspec setting = {.it_value = {(time_t)(delay / SECOND), (long)(delay % SECOND)}};
    timerfd_settime(event_get_fd(timers->alarm), 0, &setting, NULL);
    timers->alarm_time = when;
    timers->alarm_rang = false;
}

/* A timer fires only after the descriptors have been looked at since it fell due, so that no reply
 * which has come is taken for late. One that is set during a turn waits for the next. */
static void turn_in_real_time(struct loop *loop)
{
    struct timers *timers = loop->timers;
    struct timer *timer = earliest_timer(timers);
    nanos due = timer ? timer->due : NEVER, reached = clock_now();
    uint64_t first_new = timers->next_serial;
    if (due <= reached) {
        event_base_loop(loop->base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
    } else {
        set_alarm(timers, due, reached);
        event_base_loop(loop->base, EVLOOP_ONCE);
        reached = timers->alarm_rang ? MIN(due, clock_now()) : reached;
    }
    while ((timer = earliest_timer(timers)) && timer->due <= reached && timer->serial < first_new)
        fire_timer(timer);
}

void loop_turn(struct loop *loop)
{
    if (loop->simulated)
        turn_in_simulated_time(loop);
    else
        turn_in_real_time(loop);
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

struct timer *timer_new(struct loop *loop, void (*fire)(void *), void *context)
{
    struct timer *timer = NEW(struct timer);
    *timer = (struct timer){.loop = loop, .when = NEVER, .fire = fire, .context = context};
    return timer;
}

void timer_free(struct timer *timer)
{
    if (!timer)
        return;
    timer_at(timer, NEVER);
    free(timer);
}

static bool fires_before(const struct timer *a, const struct timer *b)
{
    return a->due != b->due ? a->due < b->due : a->serial < b->serial;
}

static size_t move_in_heap(struct timers *timers, size_t from, size_t to)
{
    timers->heap[to] = timers->heap[from];
    timers->heap[to]->position = to;
    return from;
}

/* Puts the timer into the heap, whose position `at` is vacant. */
static void settle_in_heap(struct timers *timers, struct timer *timer, size_t at)
{
    struct timer **heap = timers->heap;
    while (at && fires_before(timer, heap[(at - 1) / 2]))
        at = move_in_heap(timers, (at - 1) / 2, at);
    for (size_t child; (child = 2 * at + 1) < timers->count;) {
        child += child + 1 < timers->count && fires_before(heap[child + 1], heap[child]);
        if (!fires_before(heap[child], timer))
            break;
        at = move_in_heap(timers, child, at);
    }
    heap[at] = timer;
    timer->position = at;
}

void timer_at(struct timer *timer, nanos when)
{
    if (when == timer->when)
        return;
    struct timers *timers = timer->loop->timers;
    if (timer->when != NEVER && timer->position < --timers->count)
        settle_in_heap(timers, timers->heap[timers->count], timer->position);
    timer->when = when;
    if (when == NEVER)
        return;
    nanos earliest = timer->loop->simulated ? when : clock_now();
    timer->due = MAX(when, earliest);
    timer->serial = timers->next_serial++;
    if (timers->count == timers->capacity) {
        timers->capacity = MAX(2 * timers->capacity, 16);
        timers->heap = xrealloc(timers->heap, timers->capacity, sizeof(struct timer *));
    }
    settle_in_heap(timers, timer, timers->count++);
}

void timer_after(struct timer *timer, nanos delay)
{
    timer_at(timer, clock_now() + delay);
}

void timer_no_later_than(struct timer *timer, nanos when)
{
    timer_at(timer, MIN(when, timer->when));
}
