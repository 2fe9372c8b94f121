/* What each request does. No I/O: replies go to a buffer, and time is a number. */
#pragma once

#include "gateway/lwdaq/simulator/relay/server.h"
#include "gateway/lwdaq/simulator/relay/settings.h"
#include "proto/lwdaq.h"

enum { REPLY_PIECE = 32768 };

/* The relay's own state, which outlives connections. */
struct relay_state {
    struct hardware hardware;
    struct relay_settings running, stored;
    uint32_t security_level;
    nanos idle_timeout;
    uint8_t mac[6];
};

/* One connection's. */
struct exchange {
    struct relay_state *relay;
    bool logged_in;
    nanos clock;
    size_t piece_limit; /* of a long reply, at most REPLY_PIECE */
    bool begun;         /* the current request */
    uint32_t done;      /* of its count */
    size_t reply_length;
    uint8_t reply[REPLY_PIECE + LWDAQ_OVERHEAD];
};

enum message_outcome {
    MESSAGE_DONE,
    MESSAGE_AGAIN,   /* call again at `clock`, which a poll moves on */
    MESSAGE_STUCK,   /* a poll that nothing will satisfy */
    MESSAGE_REFUSED, /* close the connection */
    MESSAGE_REBOOTED,
};

void relay_state_init(struct relay_state *relay, const struct server_plan *plan);

/* Does a bounded part of the request. `reply` must be empty, and may hold a piece afterwards. */
enum message_outcome message_run(struct exchange *exchange, const struct lwdaq_request *request);
