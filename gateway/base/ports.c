#include "gateway/base/ports.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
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
 * any of ours is in the way of `at`. */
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

/* `port.fd` is -1, with errno, if it could not be had. */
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
