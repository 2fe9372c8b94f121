/* How clients find the server, over UDP: the answers to their searches, and beacons. */
#include <errno.h>
#include <event2/event.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/epics/server.h"
#include "gateway/base/alloc.h"
#include "gateway/base/loop.h"
#include "gateway/base/net.h"
#include "proto/bytes.h"
#include "proto/ca.h"

/* The networks of this machine that a listening address serves. */

enum { MAX_NETWORKS = 32 };

static in_addr_t address_in(const struct sockaddr *address)
{
    return address ? ((const struct sockaddr_in *)(const void *)address)->sin_addr.s_addr : 0;
}

/* 0 if it has none. On a line to one peer, that peer stands in. */
static in_addr_t broadcast_of(const struct ifaddrs *interface)
{
    in_addr_t own = address_in(interface->ifa_addr), given = address_in(interface->ifa_broadaddr);
    in_addr_t broadcast = given && given != own ? given : own | ~address_in(interface->ifa_netmask);
    return broadcast == own ? 0 : broadcast;
}

static bool is_served(const struct ifaddrs *interface, const struct endpoint *listen)
{
    if (!interface->ifa_addr || interface->ifa_addr->sa_family != AF_INET)
        return false;
    if (endpoint_is_wildcard(listen))
        return interface->ifa_flags & IFF_UP;
    if (endpoint_is_loopback(listen))
        return (interface->ifa_flags & IFF_LOOPBACK) &&
               ntohl(address_in(interface->ifa_addr)) == INADDR_LOOPBACK;
    return address_in(interface->ifa_addr) == listen->address.v4.sin_addr.s_addr;
}

/* Fills `out` with their broadcast addresses, and returns how many there are. The wildcard serves
 * all. Loopback has a broadcast address too, which reaches no other machine. */
static size_t broadcast_addresses(const struct endpoint *listen, struct in_addr out[MAX_NETWORKS])
{
    struct ifaddrs *all;
    size_t count = 0;
    if (getifaddrs(&all) != 0)
        return 0;
    for (const struct ifaddrs *each = all; each && count < MAX_NETWORKS; each = each->ifa_next) {
        in_addr_t broadcast = is_served(each, listen) ? broadcast_of(each) : 0;
        for (size_t i = 0; i < count; i++)
            if (out[i].s_addr == broadcast)
                broadcast = 0;
        if (broadcast)
            out[count++].s_addr = broadcast;
    }
    freeifaddrs(all);
    return count;
}

/* The search relay keeps the other servers of this host reachable for clients that search at
 * 127.0.0.1. Of the sockets that share a port, the kernel gives such a search only to the one that
 * is bound to that exact address. An IOC is bound to every address, so it would receive none. We
 * repeat the searches as broadcasts on loopback, and return the answers. */

#define LOOPBACK_BROADCAST 0x7FFFFFFF /* 127.255.255.255 */
enum { SEARCHES_KEPT = 256, ANSWERS_PER_TURN = 32, MAX_ANSWER = 2 * CA_MAX_DATAGRAM };

/* A server repeats the sequence number of a search in its answer, so ours stands in for the
 * client's. A client whose search has been overwritten repeats it. */
struct relayed_search {
    struct sockaddr_in client;
    uint32_t own_sequence, client_sequence;
};

struct search_relay {
    int search_fd, fd;
    struct sockaddr_in own, broadcast;
    struct event *readable;
    uint32_t sequence;
    struct relayed_search searches[SEARCHES_KEPT];
};

/* Changes the datagram. */
static void search_relay_send(struct search_relay *relay, uint8_t *datagram, size_t length,
                              const struct endpoint *client)
{
    struct relayed_search search = {client->address.v4, .own_sequence = ++relay->sequence};
    if (!ca_get_sequence(datagram, length, &search.client_sequence))
        return;
    relay->searches[search.own_sequence % SEARCHES_KEPT] = search;
    ca_set_sequence(datagram, search.own_sequence);
    sendto(relay->fd, datagram, length, 0, (struct sockaddr *)&relay->broadcast,
           sizeof relay->broadcast);
}

static void return_answer(const struct search_relay *relay, uint8_t *answer, size_t length)
{
    uint32_t sequence;
    if (!ca_get_sequence(answer, length, &sequence))
        return;
    const struct relayed_search *search = &relay->searches[sequence % SEARCHES_KEPT];
    if (search->own_sequence != sequence || !search->client.sin_port)
        return;
    ca_set_sequence(answer, search->client_sequence);
    sendto(relay->search_fd, answer, length, 0, (const struct sockaddr *)&search->client,
           sizeof search->client);
}

static void on_relayed_answer(evutil_socket_t fd, short what, void *context)
{
    uint8_t answer[MAX_ANSWER];
    for (int i = 0; i < ANSWERS_PER_TURN; i++) {
        struct sockaddr_in server = {0};
        socklen_t length = sizeof server;
        ssize_t got = recvfrom(fd, answer, sizeof answer, 0, (struct sockaddr *)&server, &length);
        if (got < 0)
            return;
        /* The client will connect to our address, so the server must have the same. */
        if (ntohl(server.sin_addr.s_addr) == INADDR_LOOPBACK)
            return_answer(context, answer, (size_t)got);
    }
}

/* Whether a datagram from there is our own broadcast, which we receive too. */
static bool search_relay_is_sender(const struct search_relay *relay, const struct endpoint *peer)
{
    return peer->address.v4.sin_port == relay->own.sin_port &&
           peer->address.v4.sin_addr.s_addr == relay->own.sin_addr.s_addr;
}

/* On any free port, which it leaves in `address`. -1 on failure. */
static int bind_broadcaster(struct sockaddr_in *address)
{
    socklen_t length = sizeof *address;
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    address->sin_port = 0;
    if (setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &(int){1}, sizeof(int)) == 0 &&
        bind(fd, (struct sockaddr *)address, length) == 0 &&
        getsockname(fd, (struct sockaddr *)address, &length) == 0)
        return fd;
    close(fd);
    return -1;
}

/* Answers go back through `fd`, which is bound to `listen`. NULL unless that is 127.0.0.1. */
static struct search_relay *search_relay_new(struct loop *loop, const struct endpoint *listen,
                                             int fd)
{
    struct sockaddr_in own = listen->address.v4;
    int own_fd = ntohl(own.sin_addr.s_addr) == INADDR_LOOPBACK ? bind_broadcaster(&own) : -1;
    if (own_fd < 0)
        return NULL;
    struct search_relay *relay = NEW(struct search_relay);
    relay->search_fd = fd;
    relay->fd = own_fd;
    relay->own = own;
    relay->broadcast = listen->address.v4;
    relay->broadcast.sin_addr.s_addr = htonl(LOOPBACK_BROADCAST);
    relay->readable =
        must(event_new(loop->base, own_fd, EV_READ | EV_PERSIST, on_relayed_answer, relay));
    must_watch(relay->readable);
    return relay;
}

static void search_relay_free(struct search_relay *relay)
{
    if (!relay)
        return;
    event_free(relay->readable);
    close(relay->fd);
    free(relay);
}

/* Searches. */

enum { DATAGRAMS_PER_TURN = 32, MAX_DATAGRAM = 16 << 10 };

struct epics_searches {
    struct epics_server *server;
    /* A socket that is bound to one address receives no broadcast, so those need a second socket.
     */
    struct event *direct, *broadcast;
    struct search_relay *relay; /* or NULL */
};

struct search_request {
    struct epics_searches *searches;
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
    struct search_request *request = context;
    struct epics_server *server = request->searches->server;
    bool found = pv_table_has_name(server->pvs, name);
    server->counts.searches_answered += found;
    request->wants_others |= !found;
    return found;
}

/* The client connects to where this comes from. If it is lost, the client asks again. */
static void send_answer(void *context, const uint8_t *datagram, size_t length)
{
    const struct search_request *request = context;
    sendto(event_get_fd(request->searches->direct), datagram, length, 0, &request->peer.address.any,
           request->peer.length);
}

static void answer(struct search_request *request, uint8_t *datagram, size_t length,
                   bool only_to_us)
{
    struct epics_server *server = request->searches->server;
    struct search_relay *relay = request->searches->relay;
    struct ca_search_service answers = {server->tcp_port, has_name, send_answer, request};
    if (relay && search_relay_is_sender(relay, &request->peer))
        return;
    /* With an answer, a client that is not allowed would try to connect for ever. */
    if (cidr_list_allows(&server->section->allow, &request->peer))
        server->counts.damaged += !ca_answer_searches(datagram, length, &answers);
    if (relay && only_to_us && request->wants_others)
        search_relay_send(relay, datagram, length, &request->peer);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct epics_searches *searches = context;
    uint8_t datagram[MAX_DATAGRAM];
    for (int i = 0; i < DATAGRAMS_PER_TURN; i++) {
        struct search_request request = {searches, .peer.length = sizeof request.peer.address};
        ssize_t got = recvfrom(fd, datagram, sizeof datagram, 0, &request.peer.address.any,
                               &request.peer.length);
        if (got < 0)
            return;
        answer(&request, datagram, (size_t)got, fd == event_get_fd(searches->direct));
    }
}

static struct event *listen_on(struct epics_searches *searches, int fd)
{
    struct event *event = must(event_new(engine_loop(searches->server->engine)->base, fd,
                                         EV_READ | EV_PERSIST, on_readable, searches));
    must_watch(event);
    return event;
}

static void listen_for_broadcasts(struct epics_searches *searches, const struct endpoint *listen)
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

struct epics_searches *searches_open(struct epics_server *server, struct diag *diag)
{
    const struct epics_settings *settings = server->section->settings;
    int fd = bind_listen(server->section, diag);
    if (fd < 0)
        return NULL;
    struct epics_searches *searches = NEW(struct epics_searches);
    searches->server = server;
    searches->direct = listen_on(searches, fd);
    searches->relay = search_relay_new(engine_loop(server->engine), &settings->listen, fd);
    listen_for_broadcasts(searches, &settings->listen);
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

void searches_close(struct epics_searches *searches)
{
    if (!searches)
        return;
    search_relay_free(searches->relay);
    stop_listening(searches->direct);
    stop_listening(searches->broadcast);
    free(searches);
}

/* Beacons. */

#define FIRST_GAP (20 * MILLISECOND)
#define STEADY_GAP (15 * SECOND)

struct epics_beacons {
    struct epics_server *server;
    const struct epics_settings *settings;
    struct timer *timer;
    nanos gap;
    uint32_t serial;
    struct throttle failure_log;
};

static void send_beacon(struct epics_beacons *beacons, int fd, struct sockaddr_in target)
{
    struct epics_server *server = beacons->server;
    uint8_t bytes[CA_LARGE_HEADER];
    struct ca_message beacon =
        ca_beacon(server->tcp_port, beacons->serial,
                  ntohl(beacons->settings->listen.address.v4.sin_addr.s_addr));
    size_t length = ca_put_header(bytes, &beacon);
    if (sendto(fd, bytes, length, 0, (struct sockaddr *)&target, sizeof target) >= 0) {
        server->counts.beacons++;
        return;
    }
    const char *cause = strerror(errno);
    struct endpoint named;
    endpoint_from_address(&named, (struct sockaddr *)&target, sizeof target);
    server->counts.failed_beacons++;
    log_warning_throttled(&beacons->failure_log,
                          "%s: cannot send a beacon to %s: %s; see `beacons`",
                          server->section->label, named.text, cause);
}

/* Looked up each time, since a network may come up long after we have started. */
static void send_to_own_networks(struct epics_beacons *beacons, int fd)
{
    struct in_addr networks[MAX_NETWORKS] = {{htonl(INADDR_LOOPBACK)}};
    const struct endpoint *listen = &beacons->settings->listen;
    size_t count = endpoint_is_loopback(listen) ? 1 : broadcast_addresses(listen, networks);
    for (size_t i = 0; i < count; i++)
        send_beacon(beacons, fd,
                    (struct sockaddr_in){.sin_family = AF_INET,
                                         .sin_port = htons(CA_BEACON_PORT),
                                         .sin_addr = networks[i]});
}

static void on_beacon_due(void *context)
{
    struct epics_beacons *beacons = context;
    const struct beacon_targets *targets = &beacons->settings->beacons;
    timer_after(beacons->timer, beacons->gap);
    beacons->gap = MIN(2 * beacons->gap, STEADY_GAP);
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        beacons->server->counts.failed_beacons++;
        return;
    }
    setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &(int){1}, sizeof(int));
    if (!targets->given)
        send_to_own_networks(beacons, fd);
    for (size_t i = 0; i < targets->count; i++)
        send_beacon(beacons, fd, targets->items[i].address.v4);
    close(fd);
    beacons->serial++;
}

void beacons_restart(struct epics_beacons *beacons)
{
    beacons->gap = FIRST_GAP;
    timer_at(beacons->timer, 0);
}

struct epics_beacons *beacons_start(struct epics_server *server)
{
    struct epics_beacons *beacons = NEW(struct epics_beacons);
    *beacons = (struct epics_beacons){
        server, server->section->settings,
        .timer = timer_new(engine_loop(server->engine), on_beacon_due, beacons)};
    beacons_restart(beacons);
    return beacons;
}

void beacons_stop(struct epics_beacons *beacons)
{
    if (!beacons)
        return;
    timer_free(beacons->timer);
    free(beacons);
}
