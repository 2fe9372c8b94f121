/* One relay, with its link, its drivers and the LWDAQ clients on its `listen` port. Whenever
 * something has happened it makes a pass, in which it decides to connect, send, disconnect or hand
 * the relay to a client. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"
#include "gateway/lwdaq/relay/relays.h"

/* What all relays share. */
struct relay_context {
    struct relays_options options;
    struct driver *drivers[MAX_DRIVERS]; /* by number, since a task may need another relay's */
    struct gateway_id gateway_id;
};

struct relay;

struct relay *relay_new(struct relay_context *shared, const struct relay_config *config);
void relay_free(struct relay *relay);

const struct relay_config *relay_config(const struct relay *relay);

/* Moves to a configuration with the same fingerprint. */
void relay_adopt(struct relay *relay, const struct relay_config *config);

/* Enters its drivers in the shared table. */
void relay_register_drivers(struct relay *relay);

/* Opens the `listen` port, if it has one that is not open. */
bool relay_listen(struct relay *relay, struct diag *diag);
/* The devices of a client that it cuts off are marked to be put to sleep. */
void relay_stop_listening(struct relay *relay);
bool relay_has_waiting_client(const struct relay *relay);

/* Closes the link under its steps, through no fault of the relay. */
void relay_abort(struct relay *relay);
