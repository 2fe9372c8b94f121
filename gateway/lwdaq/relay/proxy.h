/* `listen`: LWDAQ clients reach a relay through the gateway, one at a time. A client's turn is a
 * session. Each gets its own connection to the relay, so it shares no login with the gateway. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/driver.h"

/* How a session ended, and which devices of each driver the client selected. */
struct proxy_session_result {
    bool orderly;  /* it sent the close byte, and the relay got that far */
    bool answered; /* the relay sent it something */
    bool selected[DRIVERS_IN_CRATE][DEVICE_ADDRESSES];
};

struct proxy_events {
    void (*waiting)(void *context); /* a client has sent its first message */
    void (*left)(void *context, const struct proxy_session_result *result);
};

struct proxy;

/* `*config` is read afresh each time, since a reload moves it. NULL if the port cannot be had. */
struct proxy *proxy_open(struct link_context *shared, const struct relay_config *const *config,
                         const struct proxy_events *events, void *context, struct diag *diag);
void proxy_close(struct proxy *proxy);

/* Of the client that has waited longest; NEVER if there is none, or `proxy` is NULL. */
nanos proxy_waiting_since(const struct proxy *proxy);

/* Gives the relay to the client that has waited longest, until `left`. `base` is the driver that a
 * crate points at. */
void proxy_admit(struct proxy *proxy, uint32_t base);

/* These two need a session to be under way. */
const char *proxy_client_name(const struct proxy *proxy);
void proxy_evict(struct proxy *proxy, const char *cause);
