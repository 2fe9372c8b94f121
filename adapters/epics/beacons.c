#include "adapters/epics/beacons.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/epics/networks.h"
#include "adapters/epics/settings.h"
#include "proto/bytes.h"

#define FIRST_GAP (20 * MILLISECOND)
#define STEADY_GAP (15 * SECOND)

struct beacons {
    struct service *service;
    const struct epics_settings *settings;
    struct timer *timer;
    nanos gap;
    uint32_t serial;
    struct throttle failure_log;
};

static void send_to(struct beacons *beacons, int fd, struct sockaddr_in target)
{
    struct service *service = beacons->service;
    uint8_t bytes[CA_LARGE_HEADER];
    struct ca_message beacon =
        ca_beacon(service->tcp_port, beacons->serial,
                  ntohl(beacons->settings->listen.address.v4.sin_addr.s_addr));
    size_t length = ca_put_header(bytes, &beacon);
    if (sendto(fd, bytes, length, 0, (struct sockaddr *)&target, sizeof target) >= 0) {
        service->counts.beacons++;
        return;
    }
    const char *cause = strerror(errno);
    struct endpoint named;
    endpoint_from_address(&named, (struct sockaddr *)&target, sizeof target);
    service->counts.failed_beacons++;
    warn_seldom(&beacons->failure_log, "%s: cannot send a beacon to %s: %s; see `beacons`",
                service->section->label, named.text, cause);
}

/* Looked up each time, since a network may come up long after we have started. */
static void send_to_own_networks(struct beacons *beacons, int fd)
{
    struct in_addr networks[MAX_NETWORKS] = {{htonl(INADDR_LOOPBACK)}};
    const struct endpoint *listen = &beacons->settings->listen;
    size_t count = endpoint_is_loopback(listen) ? 1 : broadcast_addresses(listen, networks);
    for (size_t i = 0; i < count; i++)
        send_to(beacons, fd,
                (struct sockaddr_in){.sin_family = AF_INET,
                                     .sin_port = htons(CA_BEACON_PORT),
                                     .sin_addr = networks[i]});
}

static void on_due(void *context)
{
    struct beacons *beacons = context;
    const struct beacon_targets *targets = &beacons->settings->beacons;
    timer_after(beacons->timer, beacons->gap);
    beacons->gap = MIN(2 * beacons->gap, STEADY_GAP);
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        beacons->service->counts.failed_beacons++;
        return;
    }
    setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &(int){1}, sizeof(int));
    if (!targets->given)
        send_to_own_networks(beacons, fd);
    for (size_t i = 0; i < targets->count; i++)
        send_to(beacons, fd, targets->items[i].address.v4);
    close(fd);
    beacons->serial++;
}

void beacons_hurry(struct beacons *beacons)
{
    beacons->gap = FIRST_GAP;
    timer_at(beacons->timer, 0);
}

struct beacons *beacons_start(struct service *service)
{
    struct beacons *beacons = NEW(struct beacons);
    *beacons = (struct beacons){service, service->section->settings,
                                .timer = timer_new(engine_loop(service->engine), on_due, beacons)};
    beacons_hurry(beacons);
    return beacons;
}

void beacons_stop(struct beacons *beacons)
{
    if (!beacons)
        return;
    timer_free(beacons->timer);
    free(beacons);
}
