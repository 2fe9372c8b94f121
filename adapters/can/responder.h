/* The gateway's nodes on one bus. It answers each request once, in order and in time. */
#pragma once

#include "adapters/can/transport.h"
#include "gateway/engine/engine.h"
#include "proto/hlp.h"

struct can_responder;

/* `tray` may be NULL. `instance` names the counters. */
struct can_responder *responder_new(struct engine *engine, const struct adapter_config *section,
                                    struct can_transport *bus, const struct can_transport *tray,
                                    const char *instance);
void responder_free(struct can_responder *responder);

/* Takes any frame of the bus; only requests to the gateway's nodes have an effect. */
void responder_receive(struct can_responder *responder, struct hlp_route route,
                       const struct can_message *message, nanos arrival);

/* True while a host waits for a reply. */
bool responder_is_busy(const struct can_responder *responder);
