/* Decides which connections a server accepts, and which client it closes to make room.
 *
 * It applies `allow` and `max_clients`. It also keeps the clients of all servers together within
 * the descriptors that relays and files leave over; when those run out, the server with the most
 * clients loses one. For the loop's thread only. */
#pragma once

#include "gateway/base/diag.h"
#include "gateway/base/loop.h"
#include "gateway/base/net.h"

enum { MAX_CLIENTS_LIMIT = 1000 };

/* Which client to close first: the lowest rank, and within a rank the earliest `since`. */
struct eviction_priority {
    enum {
        EVICT_ABANDONED, /* leaving, or silent for long */
        EVICT_SILENT,    /* has never asked, like a port scan */
        EVICT_IDLE,
        EVICT_READING, /* has a reply to take */
        EVICT_LAST,    /* closed only if descriptors run out; `max_clients` refuses the new one */
    } rank;
    nanos since;
};

struct admission_counts {
    uint64_t accepted, not_allowed, evicted, refused_full;
};

/* What it points to must outlive the admission, and is read anew for each connection. */
struct admission_options {
    const char *label; /* begins its log lines */
    const struct cidr_list *allow;
    const uint32_t *max_clients;
    struct admission_counts *counts;
    struct eviction_priority (*priority)(const void *client); /* NULL: all are EVICT_LAST */
    void (*evict)(void *client); /* must close the connection, and call admission_leave */
};

/* A member of the client's own struct. It is in use while the client is connected. */
struct client_slot {
    TAILQ_ENTRY(client_slot) entry;
    struct admission *admission;
    void *client;
    struct endpoint peer;
};

struct admission *admission_new(const struct admission_options *options);

/* Evicts the clients that remain, and closes the port. */
void admission_free(struct admission *admission);

struct admission_port {
    const struct endpoint *at;
    unsigned line; /* where an error points */
    /* Owns `fd`, which is non-blocking and has no Nagle delay. Must call admission_enter. */
    void (*admitted)(void *context, int fd, const struct endpoint *peer);
    void *context;
    const char *when_full; /* sent to a client for which there is no room; or NULL */
};

/* Takes connections on a TCP port. False, with an error in `diag`, if it cannot be opened. */
bool admission_listen(struct admission *admission, struct loop *loop,
                      const struct admission_port *port, struct diag *diag);

/* For a server that accepts connections itself. Makes room if it can. */
bool admission_grants(struct admission *admission, const struct endpoint *peer);

void admission_enter(struct admission *admission, struct client_slot *slot, void *client,
                     const struct endpoint *peer);
void admission_leave(struct client_slot *slot);
uint32_t admission_count(const struct admission *admission);

/* Closes, on every server, the clients that its `allow` no longer lists. */
void admission_apply_allow(void);

/* Keeps back this many descriptors, besides those for files. Evicts clients if it must. */
void admission_reserve(size_t descriptors);
