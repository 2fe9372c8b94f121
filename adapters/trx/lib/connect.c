#include "adapters/trx/lib/connect.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <unistd.h>

#include "gateway/base/net.h"
#include "gateway/base/text.h"

enum { KEEPALIVE_SECONDS = 10 };

bool line_wait(int fd, short events, nanos deadline)
{
    for (nanos left; (left = deadline - clock_now()) > 0;) {
        struct pollfd wanted = {.fd = fd, .events = events};
        int ready = poll(&wanted, 1, (int)(left / MILLISECOND) + 1);
        if (ready > 0 || (ready < 0 && errno != EINTR))
            return ready > 0;
    }
    errno = ETIMEDOUT;
    return false;
}

static int connect_to(const struct addrinfo *to, nanos deadline)
{
    int fd = socket(to->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), error = 0;
    if (fd < 0)
        return -1;
    socklen_t size = sizeof error;
    if ((connect(fd, to->ai_addr, to->ai_addrlen) < 0 && errno != EINPROGRESS) ||
        !line_wait(fd, POLLOUT, deadline) ||
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0)
        error = errno;
    if (error) {
        close(fd);
        errno = error;
        return -1;
    }
    socket_tune(fd, KEEPALIVE_SECONDS);
    return fd;
}

int line_connect(const char *address, nanos deadline)
{
    char host[HOST_SIZE], service[8];
    uint16_t port = 0;
    if (!net_split(address, host, &port) || port == 0) {
        errno = EINVAL;
        return -1;
    }
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *found;
    if (getaddrinfo(host, text_format(service, sizeof service, "%u", port), &hints, &found) != 0) {
        errno = ENXIO;
        return -1;
    }
    int fd = -1;
    for (const struct addrinfo *each = found; each && fd < 0; each = each->ai_next)
        fd = connect_to(each, deadline);
    int error = errno;
    freeaddrinfo(found);
    errno = error;
    return fd;
}
