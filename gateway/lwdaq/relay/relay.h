/* One relay: its link, its drivers and its guests. Whenever something has happened it makes a
 * pass, in which it decides to connect, send, let go or hand over. */
#pragma once

#include "gateway/lwdaq/relay/dispatch.h"

/* What all relays share. */
struct relay_context {
    struct link_context links;
    struct directory directory;
    const struct driver_switches *switches; /* MAX_DRIVERS of them */
    bool serve;
    struct tenant tenant;
    /* `obstacle_changed`: the driver has just failed or met a rival, or that is over. */
    void (*driver_changed)(void *context, uint16_t driver, bool obstacle_changed);
    void *context;
};

struct relay;

struct relay *relay_new(struct relay_context *shared, const struct relay_config *config);
void relay_free(struct relay *relay);

const struct relay_config *relay_config(const struct relay *relay);

/* Moves to a configuration with the same fingerprint. */
void relay_adopt(struct relay *relay, const struct relay_config *config);

/* Enters its drivers in the directory. */
void relay_enlist(struct relay *relay);

/* Opens the `listen` port, if it has one that is not open. */
bool relay_listen(struct relay *relay, struct diag *diag);
/* This marks the devices of a client that it cuts off. */
void relay_stop_listening(struct relay *relay);
bool relay_has_waiting_guest(const struct relay *relay);

/* Closes the link under its steps, through no fault of the relay. */
void relay_abort(struct relay *relay);
