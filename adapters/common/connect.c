#include "adapters/common/connect.h"

#include <errno.h>
#include <netdb.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "gateway/base/text.h"

static int try_address(const struct addrinfo *address, int seconds, const char **cause)
{
    const struct timeval limit = {.tv_sec = seconds};
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0) {
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
        if (connect(fd, address->ai_addr, address->ai_addrlen) == 0)
            return fd;
    }
    *cause = strerror(errno == EINPROGRESS ? ETIMEDOUT : errno);
    if (fd >= 0)
        close(fd);
    return -1;
}

int connect_to(const char *host, uint16_t port, int seconds, const char **cause)
{
    char service[8];
    struct addrinfo *found;
    int error = getaddrinfo(host, text_format(service, sizeof service, "%u", port),
                            &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error) {
        *cause = gai_strerror(error);
        return -1;
    }
    int fd = -1;
    for (const struct addrinfo *address = found; address && fd < 0; address = address->ai_next)
        fd = try_address(address, seconds, cause);
    freeaddrinfo(found);
    return fd;
}
