#include "gateway/base/listener.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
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
    struct throttle failure_log, stranger_log;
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
        if (!cidr_list_allows(listener->plan.allow, &peer)) {
            listener->counts.not_allowed++;
            warn_seldom(&listener->stranger_log, "%s refused %s, which `allow` does not list",
                        listener->counter_set.instance, peer.text);
            close(fd);
            continue;
        }
        listener->counts.accepted++;
        socket_tune(fd, KEEPALIVE_SECONDS);
        listener->plan.accepted(listener->plan.context, fd, &peer);
    }
}

static const char *remedy_for(int error)
{
    if (error == EADDRINUSE)
        return "stop the program that has this port, or choose another";
    if (error == EACCES)
        return "choose a port above 1023, or grant CAP_NET_BIND_SERVICE";
    return "give an address of this machine";
}

struct listener *listener_open(struct loop *loop, const struct listener_plan *plan,
                               struct diag *diag)
{
    const struct endpoint *at = plan->at;
    int on = 1;
    int fd = socket(at->address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) < 0 ||
        bind(fd, &at->address.any, at->length) < 0 || listen(fd, SOMAXCONN) < 0) {
        diag_error(diag, plan->line, "cannot listen on %s: %s; %s", at->text, strerror(errno),
                   remedy_for(errno));
        if (fd >= 0)
            close(fd);
        return NULL;
    }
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
    close(listener->fd);
    free(listener);
}
