#include "gateway/base/listener.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/ports.h"
#include "gateway/base/throttle.h"

enum { ACCEPTS_PER_TURN = 32, KEEPALIVE_SECONDS = 60 };
#define PAUSE_AFTER_FAILURE (100 * MILLISECOND)

struct listener_counts {
    uint64_t accepted, not_allowed, accept_failures;
};

static const struct counter counters[] = {
    COUNTER(struct listener_counts, accepted, "Connections accepted"),
    COUNTER(struct listener_counts, not_allowed, "Connections closed because of `allow`"),
    COUNTER(struct listener_counts, accept_failures, "Failures to accept a connection"),
    {0},
};

struct listener {
    struct listener_plan plan;
    int fd;
    struct event *readable;
    struct timer *pause;
    struct throttle failure_log;
    struct listener_counts counts;
    struct counter_set counter_set;
};

static void on_pause_over(void *context)
{
    struct listener *listener = context;
    event_add(listener->readable, NULL);
}

/* The connection stays in the backlog, so without a pause the loop would spin. */
static void pause_accepting(struct listener *listener)
{
    warn_seldom(&listener->failure_log, "cannot accept connections on %s: %s",
                listener->counter_set.instance, strerror(errno));
    listener->counts.accept_failures++;
    event_del(listener->readable);
    timer_after(listener->pause, PAUSE_AFTER_FAILURE);
}

static void on_readable(evutil_socket_t listening, short what, void *context)
{
    struct listener *listener = context;
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        struct sockaddr_storage address;
        socklen_t length = sizeof address;
        int fd =
            accept4(listening, (struct sockaddr *)&address, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0) {
            if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR)
                pause_accepting(listener);
            return;
        }
        struct endpoint peer;
        endpoint_from_address(&peer, (struct sockaddr *)&address, length);
        socket_tune(fd, KEEPALIVE_SECONDS);
        if (listener->plan.accepted(listener->plan.context, fd, &peer))
            listener->counts.accepted++;
        else
            listener->counts.not_allowed++;
    }
}

struct listener *listener_open(struct loop *loop, const struct listener_plan *plan,
                               struct diag *diag)
{
    const struct endpoint *at = plan->at;
    int fd = port_open(at, plan->line, diag);
    if (fd < 0)
        return NULL;
    struct listener *listener = NEW(struct listener);
    listener->plan = *plan;
    listener->fd = fd;
    listener->pause = timer_new(loop, on_pause_over, listener);
    listener->readable =
        must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_readable, listener));
    event_add(listener->readable, NULL);
    counters_add(&loop->counters, &listener->counter_set, "listener", at->text, counters,
                 &listener->counts);
    return listener;
}

void listener_close(struct listener *listener)
{
    if (!listener)
        return;
    counters_remove(&listener->counter_set);
    timer_free(listener->pause);
    event_free(listener->readable);
    port_close(listener->fd);
    free(listener);
}
