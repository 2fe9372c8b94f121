/* A SocketCAN interface, which may come, go and fail while the gateway runs. */
#pragma once

#include "adapters/can/controller.h"
#include "adapters/can/transport.h"
#include "gateway/base/loop.h"

/* Never fails: an interface that cannot be used is logged, and tried until it can. `label` and
 * the interface's name make the name of the counters. */
struct transport *kernel_bus_open(struct loop *loop, const struct controller_wishes *wishes,
                                  const char *label, struct transport_owner owner);
