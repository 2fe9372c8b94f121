/* Sends alerts, DATA and mapped frames on one bus, using no more of it than `bus_share`.
 *
 * It takes each frame from a change feed as it goes out, so nothing old is sent however long the
 * bus stalls. */
#pragma once

#include "adapters/can/responder.h"
#include "adapters/can/settings.h"

struct can_publisher;

/* It pauses while `responder` has a request to answer. `instance` names the counters. */
struct can_publisher *publisher_new(struct engine *engine, const struct adapter_config *section,
                                    struct can_transport *bus,
                                    const struct can_responder *responder, const char *instance);
void publisher_free(struct can_publisher *publisher);

/* The bus has room again. */
void publisher_resume(struct can_publisher *publisher);
