/* What each request does. No I/O: replies go to a buffer, and time is a number. */
#pragma once

#include "gateway/lwdaq/simulator/relay/server.h"
#include "proto/lwdaq.h"

enum { REPLY_PIECE = 32768, SETTING_SIZE = 31 };

enum relay_setting {
    SETTING_TIME,
    SETTING_DRIVER_ID,
    SETTING_GATEWAY,
    SETTING_ADDRESS,
    SETTING_PORT,
    SETTING_OPERATOR,
    SETTING_PASSWORD,
    SETTING_SECURITY_LEVEL,
    SETTING_SUBNET_MASK,
    SETTING_TCP_TIMEOUT,
    SETTING_COUNT
};

/* A relay's configuration. As text it is a heading, and then `key: value` lines. */
struct relay_settings {
    char values[SETTING_COUNT][SETTING_SIZE];
};

/* The relay's own state, which outlives connections. */
struct sim_relay {
    struct sim_hardware hardware;
    struct relay_settings running, stored;
    uint32_t security_level;
    nanos idle_timeout;
    uint8_t mac[6];
};

/* The state of one connection, and of the request that it is running. */
struct sim_session {
    struct sim_relay *relay;
    bool logged_in;
    nanos clock;
    size_t piece_limit; /* of a long reply, at most REPLY_PIECE */
    bool begun;         /* the current request is partly done */
    uint32_t done;      /* bytes of it */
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

void sim_relay_init(struct sim_relay *relay, const struct sim_relay_options *options);

/* Does a bounded part of the request. `reply` must be empty, and may hold a piece afterwards. */
enum message_outcome message_run(struct sim_session *session, const struct lwdaq_request *request);
