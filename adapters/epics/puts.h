/* Writes, which EPICS calls puts: each becomes an operation, and is answered when that ends. */
#pragma once

#include "adapters/epics/server.h"

/* The puts of one client. */
struct put_queue {
    struct client_quota *quota;
    struct timer *wake; /* is fired when one has ended */
    TAILQ_HEAD(put_list, put) running, ended;
    size_t ended_count;
};

/* How a put ended. */
struct put_outcome {
    struct ca_message request; /* without its payload */
    struct ca_message get;     /* that waited for it; its command is 0 if none did */
    enum ca_result result;
    char cause[120];
};

struct put_table *put_table_new(struct epics_server *server);
void put_table_free(struct put_table *table);

void put_queue_init(struct put_queue *queue, struct client_quota *quota, struct timer *wake);

/* Writes to outputs still run, without a reply, since a client need not wait for them. */
void put_queue_free(struct put_queue *queue);

/* Whether the section's `access` lets clients write it, or acknowledge its alarms. */
bool pv_is_writable(const struct epics_server *server, const struct pv *pv);

/* Returns true if the put is under way. Otherwise it has ended already, as `outcome` tells. */
bool put_start(struct put_queue *queue, struct pv *pv, const struct ca_message *request,
               struct put_outcome *outcome);

/* `caput` reads back at once, and an output shows its present value, not the requested one. So a
 * get can wait for the client's own plain put to that output. False if there is none to wait for.
 */
bool put_defers_get(struct put_queue *queue, const struct pv *pv, const struct ca_message *get);

/* Takes the earliest that has ended; false if there is none. */
bool put_queue_take(struct put_queue *queue, struct put_outcome *outcome);
