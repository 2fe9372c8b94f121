/* `listen`: LWDAQ clients reach a relay through the gateway, one at a time. Each gets a
 * connection of its own to the relay, so it shares no login with the gateway. */
#pragma once

#include "gateway/lwdaq/relay/visit.h"

struct sharing_events {
    void (*waiting)(void *context); /* a client has sent its first message */
    void (*left)(void *context, const struct guest_departure *departure);
};

struct sharing;

/* `*config` is read afresh each time, since a reload moves it. NULL if the port cannot be had. */
struct sharing *sharing_open(struct link_context *shared, const struct relay_config *const *config,
                             const struct sharing_events *events, void *context, struct diag *diag);
void sharing_close(struct sharing *sharing);

/* Of the client that has waited longest; NEVER if there is none, or `sharing` is NULL. */
nanos sharing_waiting_since(const struct sharing *sharing);

/* Gives the relay to the client that has waited longest, until `left`. `base` is the driver that a
 * crate points at. */
void sharing_admit(struct sharing *sharing, uint32_t base);
const char *sharing_guest_name(const struct sharing *sharing);
void sharing_evict(struct sharing *sharing, const char *cause);
