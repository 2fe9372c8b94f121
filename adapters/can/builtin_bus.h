/* The built-in bus: a socketcand server whose clients hear the gateway and each other. */
#pragma once

#include "adapters/can/transport.h"
#include "gateway/base/loop.h"
#include "gateway/config/adapter.h"

/* NULL, with an error in `diag`, if the port cannot be had. */
struct transport *builtin_bus_open(struct loop *loop, const struct adapter_config *section,
                                   struct transport_owner owner, struct diag *diag);
