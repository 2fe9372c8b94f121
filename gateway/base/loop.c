#include "gateway/base/loop.h"

#include <event2/event.h>
#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

struct timer {
    struct event *event;
    nanos when;
    void (*fire)(void *);
    void *context;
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
    loop->worker = worker_new(loop->base);
    TAILQ_INIT(&loop->counters);
    return loop;
}

void loop_free(struct loop *loop)
{
    worker_free(loop->worker);
    event_base_free(loop->base);
    free(loop);
}

void loop_turn(struct loop *loop)
{
    event_base_loop(loop->base, EVLOOP_ONCE);
}

void loop_offload(struct loop *loop, void (*work)(void *), void (*done)(void *), void *context)
{
    worker_submit(loop->worker, work, done, context);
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
    *timer = (struct timer){.when = NEVER, .fire = fire, .context = context};
    timer->event = must(evtimer_new(loop->base, on_timeout, timer));
    return timer;
}

void timer_free(struct timer *timer)
{
    if (timer)
        event_free(timer->event);
    free(timer);
}

void timer_at(struct timer *timer, nanos when)
{
    if (when == timer->when)
        return;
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
