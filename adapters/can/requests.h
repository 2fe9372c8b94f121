/* Answers READ and WRITE requests. One table of addresses drives this and the reference page. */
#pragma once

#include "adapters/can/settings.h"
#include "gateway/engine/operations.h"
#include "proto/hlp.h"

/* What the gateway's nodes on one bus have in common. */
struct can_node_state {
    struct engine *engine;
    struct caller *caller;
    struct hlp_block block;
    const struct can_transport *tray; /* or NULL */
};

/* One frame to one node. A broadcast makes one for each. */
struct can_request {
    struct hlp_route route; /* with the node's own number */
    enum hlp_role role;
    uint8_t driver; /* of a driver or a socket */
    uint8_t length; /* at least 1 */
    uint8_t data[CAN_MESSAGE_BYTES];
    nanos arrival;
};

/* Fills `reply` and returns false; or fills `operation` and returns true, for the caller to start
 * it and answer with can_request_reply. */
bool can_request_serve(struct can_node_state *state, const struct can_request *request,
                       struct can_message *reply, struct operation *operation);

/* The reply to a request whose operation has this code, which may still be RESULT_PENDING. */
struct can_message can_request_reply(const struct can_node_state *state,
                                     const struct can_request *request, enum result_code code);

struct hlp_reading reading_of_channel(const struct channel *channel, uint16_t number);

void can_requests_print(FILE *out);
