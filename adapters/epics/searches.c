#include "adapters/epics/searches.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/epics/neighbours.h"
#include "adapters/epics/networks.h"
#include "adapters/epics/settings.h"

enum { DATAGRAMS_PER_TURN = 32, MAX_DATAGRAM = 16 << 10 };

struct searches {
    struct service *service;
    /* A socket that is bound to one address hears no broadcast, so that takes a second. */
    struct event *direct, *broadcast;
    struct neighbours *neighbours; /* or NULL */
};

struct asker {
    struct searches *searches;
    struct endpoint peer;
    bool wants_others; /* names that we do not have */
};

/* Shared with the other servers on this host. -1, with errno set, on failure. */
static int bind_shared(const struct sockaddr_in *address)
{
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_REUSEPORT, &(int){1}, sizeof(int));
    if (bind(fd, (const struct sockaddr *)address, sizeof *address) == 0)
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

static int bind_listen(const struct adapter_config *section, struct diag *diag)
{
    const struct epics_settings *settings = section->settings;
    int fd = bind_shared(&settings->listen.address.v4);
    if (fd < 0)
        diag_error(diag, section_line(section->section, "listen"),
                   "cannot listen for searches on %s: %s; give an address of this machine, and a "
                   "port above 1023 that only EPICS uses",
                   settings->listen.text, strerror(errno));
    return fd;
}

static bool has_name(void *context, const char *name)
{
    struct asker *asker = context;
    struct service *service = asker->searches->service;
    bool found = pvs_has_name(service->pvs, name);
    service->counts.searches_answered += found;
    asker->wants_others |= !found;
    return found;
}

/* The client connects to where this comes from. If it is lost, the client asks again. */
static void send_answer(void *context, const uint8_t *datagram, size_t length)
{
    const struct asker *asker = context;
    sendto(event_get_fd(asker->searches->direct), datagram, length, 0, &asker->peer.address.any,
           asker->peer.length);
}

static void answer(struct asker *asker, uint8_t *datagram, size_t length, bool only_to_us)
{
    struct service *service = asker->searches->service;
    struct neighbours *neighbours = asker->searches->neighbours;
    struct ca_search_service answers = {service->tcp_port, has_name, send_answer, asker};
    if (neighbours && neighbours_asked_from(neighbours, &asker->peer))
        return;
    /* With an answer, a client that is not allowed would try to connect for ever. */
    if (cidr_list_allows(&service->section->allow, &asker->peer))
        service->counts.damaged += !ca_answer_searches(datagram, length, &answers);
    if (neighbours && only_to_us && asker->wants_others)
        neighbours_ask(neighbours, datagram, length, &asker->peer);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct searches *searches = context;
    uint8_t datagram[MAX_DATAGRAM];
    for (int i = 0; i < DATAGRAMS_PER_TURN; i++) {
        struct asker asker = {searches, .peer.length = sizeof asker.peer.address};
        ssize_t got =
            recvfrom(fd, datagram, sizeof datagram, 0, &asker.peer.address.any, &asker.peer.length);
        if (got < 0)
            return;
        answer(&asker, datagram, (size_t)got, fd == event_get_fd(searches->direct));
    }
}

static struct event *listen_on(struct searches *searches, int fd)
{
    struct event *event = must(event_new(engine_loop(searches->service->engine)->base, fd,
                                         EV_READ | EV_PERSIST, on_readable, searches));
    event_add(event, NULL);
    return event;
}

static void hear_broadcasts(struct searches *searches, const struct endpoint *listen)
{
    struct in_addr networks[MAX_NETWORKS];
    struct sockaddr_in address = listen->address.v4;
    if (endpoint_is_wildcard(listen) || !broadcast_addresses(listen, networks))
        return;
    address.sin_addr = networks[0];
    int fd = bind_shared(&address);
    if (fd >= 0)
        searches->broadcast = listen_on(searches, fd);
}

bool searches_can_open(const struct adapter_config *section, struct diag *diag)
{
    int fd = bind_listen(section, diag);
    return fd >= 0 && close(fd) == 0;
}

struct searches *searches_open(struct service *service, struct diag *diag)
{
    const struct epics_settings *settings = service->section->settings;
    int fd = bind_listen(service->section, diag);
    if (fd < 0)
        return NULL;
    struct searches *searches = NEW(struct searches);
    searches->service = service;
    searches->direct = listen_on(searches, fd);
    searches->neighbours = neighbours_new(engine_loop(service->engine), &settings->listen, fd);
    hear_broadcasts(searches, &settings->listen);
    return searches;
}

static void stop_listening(struct event *event)
{
    if (!event)
        return;
    int fd = event_get_fd(event);
    event_free(event);
    close(fd);
}

void searches_close(struct searches *searches)
{
    if (!searches)
        return;
    neighbours_free(searches->neighbours);
    stop_listening(searches->direct);
    stop_listening(searches->broadcast);
    free(searches);
}
