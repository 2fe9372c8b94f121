/* The built-in bus: a socketcand server whose clients hear the gateway and each other. */
#pragma once

#include "adapters/can/transport.h"
#include "gateway/base/loop.h"
#include "gateway/config/adapter.h"

/* NULL, with an error in `diag`, if the port cannot be had. */
struct can_transport *socketcand_server_open(struct loop *loop,
                                             const struct adapter_config *section,
                                             struct can_transport_callbacks callbacks,
                                             struct diag *diag);
