#include "gateway/base/buffered_socket.h"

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

struct buffered_socket {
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
    struct buffered_socket *sock = context;
    if (what & EV_WRITE)
        socket_flush(sock);
    sock->ready(sock->context);
}

/* On a timer, since libevent spins on EV_CLOSED when the peer has reset the connection. */
static void look_for_hang_up(void *context)
{
    struct buffered_socket *sock = context;
    if (poll(&(struct pollfd){sock->fd, POLLRDHUP, 0}, 1, 0) != 1) {
        timer_after(sock->look, LOOK_INTERVAL);
        return;
    }
    sock->hung_up = true;
    sock->ready(sock->context);
}

struct buffered_socket *socket_new(struct loop *loop, int fd, void (*ready)(void *), void *context)
{
    struct buffered_socket *sock = NEW(struct buffered_socket);
    *sock = (struct buffered_socket){.fd = fd, .ready = ready, .context = context};
    sock->output = must(evbuffer_new());
    sock->readable = must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_event, sock));
    sock->writable = must(event_new(loop->base, fd, EV_WRITE, on_event, sock));
    sock->look = timer_new(loop, look_for_hang_up, sock);
    socket_want_input(sock, true);
    return sock;
}

void socket_free(struct buffered_socket *sock)
{
    if (!sock)
        return;
    event_free(sock->readable);
    event_free(sock->writable);
    timer_free(sock->look);
    evbuffer_free(sock->output);
    close(sock->fd);
    free(sock);
}

void socket_reset(struct buffered_socket *sock)
{
    struct linger at_once = {.l_onoff = 1};
    if (sock)
        setsockopt(sock->fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
    socket_free(sock);
}

ssize_t socket_read(struct buffered_socket *sock, void *bytes, size_t size)
{
    if (sock->ended)
        return -1;
    ssize_t length = recv(sock->fd, bytes, size, 0);
    if (length > 0)
        return length;
    if (length < 0 && (errno == EAGAIN || errno == EINTR))
        return 0;
    if (length < 0)
        sock->error = errno;
    sock->ended = sock->hung_up = true;
    event_del(sock->readable);
    return -1;
}

void socket_want_input(struct buffered_socket *sock, bool wanted)
{
    if (wanted == sock->wanted || sock->ended)
        return;
    sock->wanted = wanted;
    if (wanted)
        must_watch(sock->readable);
    else
        event_del(sock->readable);
    timer_at(sock->look, wanted || sock->hung_up ? NEVER : clock_now() + LOOK_INTERVAL);
}

bool socket_wants_input(const struct buffered_socket *sock)
{
    return sock->wanted;
}

void socket_acknowledge(struct buffered_socket *sock)
{
    int on = 1;
    setsockopt(sock->fd, IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
}

void socket_write(struct buffered_socket *sock, const void *bytes, size_t length)
{
    if (!sock->broken)
        evbuffer_add(sock->output, bytes, length);
}

void socket_flush(struct buffered_socket *sock)
{
    if (!socket_unsent(sock))
        return;
    if (evbuffer_write(sock->output, sock->fd) < 0 && errno != EAGAIN && errno != EINTR) {
        sock->error = errno;
        sock->broken = sock->hung_up = true;
        evbuffer_drain(sock->output, socket_unsent(sock));
    }
    if (socket_unsent(sock))
        must_watch(sock->writable);
}

size_t socket_unsent(const struct buffered_socket *sock)
{
    return evbuffer_get_length(sock->output);
}

bool socket_hung_up(const struct buffered_socket *sock)
{
    return sock->hung_up;
}

bool socket_was_reset(const struct buffered_socket *sock)
{
    return sock->error || poll(&(struct pollfd){sock->fd, 0, 0}, 1, 0) == 1;
}

int socket_error(const struct buffered_socket *sock)
{
    return sock->error;
}
