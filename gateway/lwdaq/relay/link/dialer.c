#include "gateway/lwdaq/relay/link/dialer.h"

#include <errno.h>
#include <event2/event.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "gateway/base/worker.h"

#define CONNECT_TIMEOUT (2 * SECOND)
enum { KEEPALIVE_SECONDS = 4 };

/* The lookup thread owns this and answers through a socket, so that it can be abandoned. */
struct lookup_request {
    char host[HOST_SIZE];
    uint16_t port;
    int fd;
};

struct lookup_result {
    int error;
    struct endpoint address;
};

struct dialer {
    struct link_context *shared;
    void (*done)(void *, int, const char *);
    void *context;
    struct endpoint address; /* kept until it fails */
    struct event *lookup, *connecting;
    struct timer *timer;
    bool active;
    int fd;
    char cause[160];
};

static void close_event(struct event **event, bool close_fd)
{
    if (!*event)
        return;
    int fd = event_get_fd(*event);
    event_free(*event);
    *event = NULL;
    if (close_fd)
        close(fd);
}

void dialer_cancel(struct dialer *dialer)
{
    close_event(&dialer->connecting, true);
    if (dialer->fd >= 0)
        close(dialer->fd);
    dialer->fd = -1;
    dialer->active = false;
    timer_at(dialer->timer, NEVER);
}

static void on_outcome(void *context)
{
    struct dialer *dialer = context;
    int fd = dialer->fd;
    dialer->fd = -1;
    dialer_cancel(dialer);
    if (fd < 0)
        dialer->address.length = 0;
    dialer->done(dialer->context, fd, dialer->cause);
}

static void finish_later(struct dialer *dialer, int fd, const char *cause)
{
    dialer->fd = fd;
    text_format(dialer->cause, sizeof dialer->cause, "cannot connect: %s", cause);
    timer_at(dialer->timer, 0);
}

static void on_connected(evutil_socket_t fd, short what, void *context)
{
    struct dialer *dialer = context;
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
    close_event(&dialer->connecting, error != 0);
    finish_later(dialer, error ? -1 : fd, strerror(error));
}

static void start_connecting(struct dialer *dialer)
{
    const struct endpoint *to = &dialer->address;
    int fd = socket(to->address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || (connect(fd, &to->address.any, to->length) < 0 && errno != EINPROGRESS)) {
        finish_later(dialer, -1, strerror(errno));
        if (fd >= 0)
            close(fd);
        return;
    }
    socket_tune(fd, KEEPALIVE_SECONDS);
    text_format(dialer->cause, sizeof dialer->cause, "cannot connect: no answer");
    dialer->connecting =
        must(event_new(dialer->shared->loop->base, fd, EV_WRITE, on_connected, dialer));
    must_watch(dialer->connecting);
}

static void *look_up(void *context)
{
    struct lookup_request *request = context;
    char port[8];
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    struct lookup_result answer = {0};
    answer.error = getaddrinfo(request->host, text_format(port, sizeof port, "%u", request->port),
                               &hints, &found);
    if (!answer.error) {
        /* Relays speak IPv4, so prefer it. */
        const struct addrinfo *best = found;
        while (best->ai_family != AF_INET && best->ai_next)
            best = best->ai_next;
        best = best->ai_family == AF_INET ? best : found;
        endpoint_from_address(&answer.address, best->ai_addr, best->ai_addrlen);
        freeaddrinfo(found);
    }
    send(request->fd, &answer, sizeof answer, MSG_NOSIGNAL);
    close(request->fd);
    free(request);
    return NULL;
}

static void on_answer(evutil_socket_t fd, short what, void *context)
{
    struct dialer *dialer = context;
    struct lookup_result answer;
    if (recv(fd, &answer, sizeof answer, 0) != sizeof answer)
        answer = (struct lookup_result){.error = EAI_SYSTEM};
    close_event(&dialer->lookup, true);
    dialer->address = answer.address;
    if (dialer->active && answer.error)
        finish_later(dialer, -1, gai_strerror(answer.error));
    else if (dialer->active)
        start_connecting(dialer);
}

/* A lookup outlives a timeout, and the next attempt waits for it: one thread a dialer at most. */
static void start_lookup(struct dialer *dialer, const struct relay_config *relay)
{
    text_format(dialer->cause, sizeof dialer->cause, "cannot connect: the name lookup is slow");
    if (dialer->lookup)
        return;
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0) {
        finish_later(dialer, -1, strerror(errno));
        return;
    }
    struct lookup_request *request = NEW(struct lookup_request);
    *request = (struct lookup_request){.port = relay->port, .fd = ends[1]};
    text_format(request->host, sizeof request->host, "%s", relay->host);
    if (thread_start(look_up, request) != 0) {
        close(ends[1]); /* which on_answer reports */
        free(request);
    }
    dialer->lookup =
        must(event_new(dialer->shared->loop->base, ends[0], EV_READ, on_answer, dialer));
    must_watch(dialer->lookup);
}

void dialer_start(struct dialer *dialer, const struct relay_config *relay)
{
    dialer->active = true;
    timer_after(dialer->timer, CONNECT_TIMEOUT);
    if (relay->simulated) {
        int fd = dialer->shared->connect_simulated(dialer->shared->simulation, relay);
        finish_later(dialer, fd, strerror(errno));
    } else if (dialer->address.length ||
               endpoint_from_host(&dialer->address, relay->host, relay->port)) {
        start_connecting(dialer);
    } else {
        start_lookup(dialer, relay);
    }
}

struct dialer *dialer_new(struct link_context *shared, void (*done)(void *, int, const char *),
                          void *context)
{
    struct dialer *dialer = NEW(struct dialer);
    *dialer = (struct dialer){.shared = shared, .done = done, .context = context, .fd = -1};
    dialer->timer = timer_new(shared->loop, on_outcome, dialer);
    return dialer;
}

void dialer_free(struct dialer *dialer)
{
    dialer_cancel(dialer);
    close_event(&dialer->lookup, true);
    timer_free(dialer->timer);
    free(dialer);
}
