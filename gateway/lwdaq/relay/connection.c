#include "gateway/lwdaq/relay/connection.h"

#include "gateway/lwdaq/relay/link/link.h"
#include "proto/bytes.h"

/* So that the steps under way end within two seconds of connecting. */
#define LAST_START (1700 * MILLISECOND)
#define MIN_VISIT (15 * MILLISECOND) /* a connection, one block of samples and a pause */
#define FIRST_BACK_OFF (50 * MILLISECOND)
#define MAX_BACK_OFF SECOND
#define SILENCE_MEANS_BUSY SECOND
#define SILENCE_WHILE_DOWN (2 * SECOND)

void connection_heard(struct connection *connection)
{
    connection->contact = CONTACT_HEARD;
}

void connection_opened(struct connection *connection, nanos now)
{
    connection_heard(connection);
    connection->opened_at = now;
}

bool connection_left_room(const struct connection *connection)
{
    return connection->opened_at - connection->closed_at > MIN_VISIT;
}

void connection_closed(struct connection *connection, nanos now)
{
    connection->closed_at = now;
    connection->connect_after = MAX(connection->connect_after, now + PAUSE_BETWEEN_CONNECTIONS);
}

void connection_failed(struct connection *connection, nanos now)
{
    nanos back_off = MIN(FIRST_BACK_OFF << MIN(connection->failures, 8), MAX_BACK_OFF);
    /* Silence has been a long enough wait. */
    connection->connect_after = connection->contact == CONTACT_SILENT ? now : now + back_off;
    connection->contact = CONTACT_HEARD;
    connection->failures++;
    connection->failed_at = now;
}

bool connection_await_greeting(struct connection *connection, bool down, struct instant *instant)
{
    if (connection->contact == CONTACT_HEARD) {
        connection->contact = CONTACT_AWAITED;
        connection->awaited_since = instant->now;
    }
    if (instant_reached(instant, connection->awaited_since + SILENCE_MEANS_BUSY))
        connection->contact = CONTACT_SILENT;
    /* Once it is down, a fresh connection finds a restarted relay sooner. */
    return instant_reached(instant, connection->awaited_since +
                                        (down ? SILENCE_WHILE_DOWN : SILENCE_MEANS_DOWN));
}

nanos connection_last_start(const struct connection *connection)
{
    return connection->opened_at + LAST_START;
}
