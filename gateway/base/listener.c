#include "gateway/base/listener.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/queue.h"

struct port {
    struct endpoint at;
    int fd;
    bool is_claim;
    LIST_ENTRY(port) entry;
};

static LIST_HEAD(, port) ports;

static bool set_option(int fd, int option, int value)
{
    return setsockopt(fd, SOL_SOCKET, option, &value, sizeof value) == 0;
}

/* Two sockets that both have SO_REUSEPORT may overlap, as 0.0.0.0 does 127.0.0.1. Returns whether
 * one of ours overlaps `at`. */
static bool allow_overlap(const struct endpoint *at, bool allowed)
{
    bool any = false;
    struct port *port;
    LIST_FOREACH (port, &ports, entry)
        if (endpoints_collide(&port->at, at))
            any |= set_option(port->fd, SO_REUSEPORT, allowed);
    return any;
}

/* Returns -1 and errno on failure. */
static int bound_socket(const struct endpoint *at, bool overlaps)
{
    int fd = socket(at->address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    if (set_option(fd, SO_REUSEADDR, true) && (!overlaps || set_option(fd, SO_REUSEPORT, true)) &&
        bind(fd, &at->address.any, at->length) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

static const char *remedy_for(int error)
{
    if (error == EADDRINUSE)
        return "stop the program that has this port, or choose another";
    if (error == EACCES)
        return "choose a port above 1023, or grant CAP_NET_BIND_SERVICE";
    if (error == EMFILE)
        return "raise the limit on open files";
    return "give an address of this machine";
}

/* Reports errno if `port.fd` is -1. */
static bool add(struct port port, unsigned line, struct diag *diag)
{
    if (port.fd < 0)
        return diag_error(diag, line, "cannot listen on %s: %s; %s", port.at.text, strerror(errno),
                          remedy_for(errno));
    struct port *kept = NEW(struct port);
    *kept = port;
    LIST_INSERT_HEAD(&ports, kept, entry);
    return true;
}

static struct port *find(const struct endpoint *at, bool is_claim)
{
    struct port *port;
    LIST_FOREACH (port, &ports, entry)
        if (port->is_claim == is_claim && strcmp(port->at.text, at->text) == 0)
            break;
    return port;
}

int port_open(const struct endpoint *at, unsigned line, struct diag *diag)
{
    struct port *claim = find(at, true);
    if (claim) {
        claim->is_claim = false;
        return claim->fd;
    }
    int fd = bound_socket(at, false);
    add((struct port){.at = *at, .fd = fd}, line, diag);
    return fd;
}

bool port_claim(const struct endpoint *at, unsigned line, struct diag *diag)
{
    const struct port *same = find(at, false);
    int fd = same ? fcntl(same->fd, F_DUPFD_CLOEXEC, 0) : bound_socket(at, allow_overlap(at, true));
    bool claimed = add((struct port){.at = *at, .fd = fd, .is_claim = true}, line, diag);
    allow_overlap(at, false);
    return claimed;
}

static void drop(struct port *port)
{
    LIST_REMOVE(port, entry);
    close(port->fd);
    free(port);
}

void port_close(int fd)
{
    struct port *port = LIST_FIRST(&ports);
    while (port && port->fd != fd)
        port = LIST_NEXT(port, entry);
    if (port)
        drop(port);
}

void ports_drop_claims(void)
{
    for (struct port *port = LIST_FIRST(&ports), *next; port; port = next) {
        next = LIST_NEXT(port, entry);
        if (port->is_claim)
            drop(port);
    }
}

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
    struct listener_options options;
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
    must_watch(listener->readable);
}

/* The connection stays in the backlog, so without a pause the loop would spin. */
static void pause_accepting(struct listener *listener)
{
    log_warning_throttled(&listener->failure_log, "cannot accept connections on %s: %s",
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
        if (listener->options.accepted(listener->options.context, fd, &peer))
            listener->counts.accepted++;
        else
            listener->counts.not_allowed++;
    }
}

struct listener *listener_open(struct loop *loop, const struct listener_options *options,
                               struct diag *diag)
{
    const struct endpoint *at = options->at;
    int fd = port_open(at, options->line, diag);
    if (fd < 0)
        return NULL;
    struct listener *listener = NEW(struct listener);
    listener->options = *options;
    listener->fd = fd;
    listener->pause = timer_new(loop, on_pause_over, listener);
    listener->readable =
        must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_readable, listener));
    must_watch(listener->readable);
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
