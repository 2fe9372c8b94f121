/* When to connect to a relay, when to give up on one that does not answer, and when to let go. */
#pragma once

#include "gateway/lwdaq/relay/driver/instant.h"

#define IDLE_BEFORE_LETTING_GO (250 * MILLISECOND)
#define PAUSE_BETWEEN_CONNECTIONS (5 * MILLISECOND) /* which older relays need */

/* A relay that accepts and does not answer may be serving someone else. */
enum contact { CONTACT_HEARD, CONTACT_AWAITED, CONTACT_SILENT };

struct connection {
    enum contact contact;
    nanos awaited_since;
    unsigned failures; /* since the relay was last trusted */
    nanos opened_at, closed_at, failed_at, connect_after;
};

void connection_opened(struct connection *connection, nanos now);
void connection_closed(struct connection *connection, nanos now);
void connection_failed(struct connection *connection, nanos now);

/* Whether another client can have measured between the last connection and this one. */
bool connection_left_room(const struct connection *connection);

/* The relay has answered someone. */
void connection_heard(struct connection *connection);

/* While the greeting is unanswered. Returns true when it is time to give up. */
bool connection_await_greeting(struct connection *connection, bool down, struct instant *instant);

/* After this no step should start, so that other clients get in. */
nanos connection_last_start(const struct connection *connection);
