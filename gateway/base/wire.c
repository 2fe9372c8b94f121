#include "gateway/base/wire.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/event.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "gateway/base/alloc.h"

#define LOOK_INTERVAL (100 * MILLISECOND)

struct wire {
    int fd, error;
    bool wanted, hung_up, ended, broken;
    struct event *readable, *writable;
    struct timer *look;
    struct evbuffer *output;
    void (*ready)(void *);
    void *context;
};

static void on_event(evutil_socket_t fd, short what, void *context)
{
    struct wire *wire = context;
    if (what & EV_WRITE)
        wire_flush(wire);
    wire->ready(wire->context);
}

/* On a timer, since libevent spins on EV_CLOSED when the peer has reset the connection. */
static void look_for_hang_up(void *context)
{
    struct wire *wire = context;
    if (poll(&(struct pollfd){wire->fd, POLLRDHUP, 0}, 1, 0) != 1) {
        timer_after(wire->look, LOOK_INTERVAL);
        return;
    }
    wire->hung_up = true;
    wire->ready(wire->context);
}

struct wire *wire_new(struct loop *loop, int fd, void (*ready)(void *), void *context)
{
    struct wire *wire = NEW(struct wire);
    *wire = (struct wire){.fd = fd, .ready = ready, .context = context};
    wire->output = must(evbuffer_new());
    wire->readable = must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_event, wire));
    wire->writable = must(event_new(loop->base, fd, EV_WRITE, on_event, wire));
    wire->look = timer_new(loop, look_for_hang_up, wire);
    wire_want_input(wire, true);
    return wire;
}

void wire_free(struct wire *wire)
{
    if (!wire)
        return;
    event_free(wire->readable);
    event_free(wire->writable);
    timer_free(wire->look);
    evbuffer_free(wire->output);
    close(wire->fd);
    free(wire);
}

void wire_reset(struct wire *wire)
{
    struct linger at_once = {.l_onoff = 1};
    if (wire)
        setsockopt(wire->fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
    wire_free(wire);
}

ssize_t wire_read(struct wire *wire, void *bytes, size_t size)
{
    if (wire->ended)
        return -1;
    ssize_t length = recv(wire->fd, bytes, size, 0);
    if (length > 0)
        return length;
    if (length < 0 && (errno == EAGAIN || errno == EINTR))
        return 0;
    if (length < 0)
        wire->error = errno;
    wire->ended = wire->hung_up = true;
    event_del(wire->readable);
    return -1;
}

void wire_want_input(struct wire *wire, bool wanted)
{
    if (wanted == wire->wanted || wire->ended)
        return;
    wire->wanted = wanted;
    if (wanted)
        event_add(wire->readable, NULL);
    else
        event_del(wire->readable);
    timer_at(wire->look, wanted || wire->hung_up ? NEVER : clock_now() + LOOK_INTERVAL);
}

void wire_acknowledge(struct wire *wire)
{
    int on = 1;
    setsockopt(wire->fd, IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
}

void wire_write(struct wire *wire, const void *bytes, size_t length)
{
    if (!wire->broken)
        evbuffer_add(wire->output, bytes, length);
}

void wire_flush(struct wire *wire)
{
    if (!wire_unsent(wire))
        return;
    if (evbuffer_write(wire->output, wire->fd) < 0 && errno != EAGAIN && errno != EINTR) {
        wire->error = errno;
        wire->broken = wire->hung_up = true;
        evbuffer_drain(wire->output, wire_unsent(wire));
    }
    if (wire_unsent(wire))
        event_add(wire->writable, NULL);
}

size_t wire_unsent(const struct wire *wire)
{
    return evbuffer_get_length(wire->output);
}

bool wire_hung_up(const struct wire *wire)
{
    return wire->hung_up;
}

bool wire_was_reset(const struct wire *wire)
{
    return wire->error || poll(&(struct pollfd){wire->fd, 0, 0}, 1, 0) == 1;
}

int wire_error(const struct wire *wire)
{
    return wire->error;
}
