/* What the hub sends unasked on one bus: alerts and DATA, within their share of it.
 *
 * It takes each frame from a change feed as it goes out, so nothing old is sent however long the
 * bus stalls. */
#pragma once

#include "adapters/can/responder.h"
#include "adapters/can/settings.h"

struct publisher;

/* It keeps quiet while `responder` owes a reply. `instance` names the counters. */
struct publisher *publisher_new(struct engine *engine, const struct can_settings *settings,
                                struct transport *bus, const struct responder *responder,
                                const char *instance);
void publisher_free(struct publisher *publisher);

/* The bus has room again. */
void publisher_resume(struct publisher *publisher);
