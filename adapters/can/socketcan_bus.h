/* A SocketCAN interface, which may come, go and fail while the gateway runs. */
#pragma once

#include "adapters/can/controller.h"
#include "adapters/can/transport.h"
#include "gateway/base/loop.h"

enum { SOCKETCAN_QUEUE_SIZE = 512 }; /* frames of each priority */

/* Never fails: an interface that cannot be used is logged, and tried until it can. `label` and
 * the interface's name make the name of the counters. */
struct can_transport *socketcan_bus_open(struct loop *loop,
                                         const struct controller_settings *settings,
                                         const char *label,
                                         struct can_transport_callbacks callbacks);
