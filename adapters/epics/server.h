/* One [epics] section: its settings, what its clients share, and its sockets. */
#pragma once

#include "adapters/epics/pv.h"
#include "gateway/base/admission.h"
#include "gateway/base/log.h"
#include "gateway/config/adapter.h"

enum { EPICS_MAX_PREFIX = 40 };

struct beacon_targets {
    bool given; /* otherwise they follow from `listen` */
    const struct endpoint *items;
    size_t count;
};

struct epics_settings {
    struct endpoint listen;
    const char *prefix;
    struct beacon_targets beacons;
    uint32_t max_clients;
};

struct epics_counts {
    struct admission_counts clients;
    uint64_t searches_answered, requests, updates, refused, over_quota, damaged, stalled;
    uint64_t beacons, failed_beacons;
};

struct epics_server {
    struct engine *engine;
    const struct adapter_config *section;
    struct pv_table *pvs;
    struct put_table *puts;
    uint16_t tcp_port;
    size_t held; /* the sum over all clients */
    struct throttle quota_log;
    struct epics_counts counts;
};

/* quota.c: what a client holds, in units of about 64 bytes. */
struct client_quota {
    struct epics_server *server;
    const char *peer;
    size_t held;
};

enum { QUOTA_FOR_NAME = 1, QUOTA_FOR_SUBSCRIPTION = 1, QUOTA_FOR_PUT = 16 };

#define QUOTA_EXCEEDED "this client holds too many names, subscriptions and puts"

/* False if that would exceed the quota. A small share is guaranteed to every client. */
bool quota_take(struct client_quota *quota, size_t units);
void quota_release(struct client_quota *quota, size_t units);

/* circuits.c: the clients' TCP connections, which EPICS calls circuits. */

struct epics_circuits;

/* Listens, and sets the server's tcp_port. NULL, with an error in `diag`, if it cannot. */
struct epics_circuits *circuits_open(struct epics_server *server, struct diag *diag);
void circuits_close(struct epics_circuits *circuits);

void circuits_follow_reload(struct epics_circuits *circuits);
uint32_t circuits_count(const struct epics_circuits *circuits);

/* discovery.c: the UDP searches by which clients find the server of a name. */

struct epics_searches;

/* Each reports in `diag` if the port cannot be had. */
bool searches_can_open(const struct adapter_config *section, struct diag *diag);
struct epics_searches *searches_open(struct epics_server *server, struct diag *diag);

void searches_close(struct epics_searches *searches);

/* discovery.c: beacons tell clients that the server is there. A client rarely searches for a name
 * that has long been missing, until it hears a new server's beacons or a change in their period. */

struct epics_beacons;

struct epics_beacons *beacons_start(struct epics_server *server);
void beacons_stop(struct epics_beacons *beacons);

/* Goes back to the short period of a server that has just started. */
void beacons_restart(struct epics_beacons *beacons);
