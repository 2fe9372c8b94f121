#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/opcua/server.h"
#include "gateway/base/buffered_socket.h"
#include "proto/bytes.h"

/* After each input the server rests for the processor time that it took, so other work has half.
 * Short rests are put off, so that small requests do not wait. */
#define REST_PUT_OFF (5 * MILLISECOND)

enum {
    LISTENER_ID = 1, /* a connection's id is its address */
    HEADER_SIZE = 8, /* of a chunk: its type, and then its size */
    READ_SIZE = 1 << 16,
    /* A client that leaves this much unread is not read from, so it can ask for no more. */
    PAUSE_AT = 256 << 10,
    /* What it has asked for already may still come. With this much it is closed. */
    MAX_UNSENT = 8 << 20,
    /* In a plain chunk with a service fault. */
    FAULT_TYPE_AT = 26,
    FAULT_STATUS_AT = 40,
};

struct opcua_connection {
    TAILQ_ENTRY(opcua_connection) entry, waiting_entry;
    struct opcua_transport *transport;
    struct client_slot slot;
    struct buffered_socket *socket;
    struct timer *closing; /* the library must not be told from inside its own call */
    nanos connected;
    void *channel; /* the library's context for it; NULL until it has been told */
    bool is_waiting, is_closing;
    uint8_t header[HEADER_SIZE];
    size_t header_length, body_left;
};

struct opcua_transport {
    UA_ConnectionManager manager;
    struct opcua_server *server;
    struct admission *admission;
    TAILQ_HEAD(, opcua_connection) connections;
    TAILQ_HEAD(, opcua_connection) waiting; /* with input, for the rest to end */
    struct timer *rest_timer;
    nanos rested;                     /* when it will have rested for all input so far */
    struct opcua_connection *current; /* whose input the library is handling */
    /* How to tell the library; NULL while it is not listening. */
    UA_ConnectionManager_connectionCallback callback;
    void *application, *listener;
};

static void tell_library(struct opcua_transport *transport, uintptr_t id, void **context,
                         UA_ConnectionState state, UA_ByteString input)
{
    transport->callback(&transport->manager, id, transport->application, context, state,
                        &UA_KEYVALUEMAP_NULL, input);
}

static void close_connection(void *context)
{
    struct opcua_connection *connection = context;
    struct opcua_transport *transport = connection->transport;
    connection->is_closing = true;
    if (connection->channel)
        tell_library(transport, (uintptr_t)connection, &connection->channel,
                     UA_CONNECTIONSTATE_CLOSING, UA_BYTESTRING_NULL);
    sessions_detach(transport->server->sessions, connection);
    if (connection->is_waiting)
        TAILQ_REMOVE(&transport->waiting, connection, waiting_entry);
    TAILQ_REMOVE(&transport->connections, connection, entry);
    admission_leave(&connection->slot);
    timer_free(connection->closing);
    if (socket_unsent(connection->socket))
        socket_reset(connection->socket);
    else
        socket_free(connection->socket);
    free(connection);
}

static void close_soon(struct opcua_connection *connection)
{
    connection->is_closing = true;
    timer_at(connection->closing, 0);
}

static void deliver(struct opcua_connection *connection, UA_ByteString input)
{
    struct opcua_transport *transport = connection->transport;
    nanos began = clock_now(), used_before = clock_processor();
    if (!connection->channel)
        connection->channel = transport->listener;
    transport->current = connection;
    opcua_input_begins(transport->server, connection->slot.peer.text);
    tell_library(transport, (uintptr_t)connection, &connection->channel,
                 UA_CONNECTIONSTATE_ESTABLISHED, input);
    opcua_input_ends(transport->server);
    transport->current = NULL;
    nanos used = clock_processor() - used_before;
    transport->rested = MAX(transport->rested - began, 0) + clock_now() + used;
}

/* Takes at most one chunk, so that a client with many requests has one served in each turn of the
 * loop. False at the end of the input. */
static bool read_chunk(struct opcua_connection *connection)
{
    uint8_t bytes[READ_SIZE];
    size_t length = 0;
    if (!connection->body_left) {
        ssize_t got =
            socket_read(connection->socket, connection->header + connection->header_length,
                        HEADER_SIZE - connection->header_length);
        if (got < 0 || (connection->header_length += (size_t)got) < HEADER_SIZE)
            return got >= 0;
        uint32_t size;
        memcpy(&size, connection->header + sizeof size, sizeof size);
        memcpy(bytes, connection->header, length = HEADER_SIZE);
        connection->header_length = 0;
        connection->body_left = MAX(le32toh(size), HEADER_SIZE) - HEADER_SIZE;
        connection->transport->server->counts.messages++;
    }
    size_t wanted = MIN(connection->body_left, sizeof bytes - length);
    ssize_t got = wanted ? socket_read(connection->socket, bytes + length, wanted) : 0;
    if (got < 0)
        return false;
    connection->body_left -= (size_t)got;
    length += (size_t)got;
    if (length)
        deliver(connection, (UA_ByteString){length, bytes});
    return true;
}

static bool takes_input(const struct opcua_connection *connection)
{
    return connection->transport->callback && !connection->is_closing &&
           socket_unsent(connection->socket) < PAUSE_AT;
}

static void serve(struct opcua_connection *connection)
{
    if (takes_input(connection) ? read_chunk(connection) : !socket_hung_up(connection->socket))
        socket_want_input(connection->socket, takes_input(connection));
    else
        close_connection(connection);
}

static bool is_resting(const struct opcua_transport *transport)
{
    return clock_now() < transport->rested - REST_PUT_OFF;
}

static void on_rested(void *context)
{
    struct opcua_transport *transport = context;
    struct opcua_connection *connection;
    while ((connection = TAILQ_FIRST(&transport->waiting)) && !is_resting(transport)) {
        TAILQ_REMOVE(&transport->waiting, connection, waiting_entry);
        connection->is_waiting = false;
        serve(connection);
    }
    if (connection)
        timer_at(transport->rest_timer, transport->rested);
}

/* Clients wait in line, or a busy one would always come first after a rest. */
static void on_ready(void *context)
{
    struct opcua_connection *connection = context;
    struct opcua_transport *transport = connection->transport;
    if (connection->is_waiting)
        return;
    if (TAILQ_EMPTY(&transport->waiting) && !is_resting(transport)) {
        serve(connection);
        return;
    }
    transport->server->counts.rests++;
    connection->is_waiting = true;
    TAILQ_INSERT_TAIL(&transport->waiting, connection, waiting_entry);
    socket_want_input(connection->socket, false);
    timer_no_later_than(transport->rest_timer, transport->rested);
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct opcua_transport *transport = context;
    struct loop *loop = engine_loop(transport->server->engine);
    struct opcua_connection *connection = NEW(struct opcua_connection);
    *connection =
        (struct opcua_connection){.transport = transport,
                                  .socket = socket_new(loop, fd, on_ready, connection),
                                  .closing = timer_new(loop, close_connection, connection),
                                  .connected = clock_now()};
    admission_enter(transport->admission, &connection->slot, connection, peer);
    TAILQ_INSERT_TAIL(&transport->connections, connection, entry);
}

static struct eviction_priority eviction_priority_of(const void *client)
{
    const struct opcua_connection *connection = client;
    bool has_session = sessions_has_active(connection->transport->server->sessions, connection);
    return (struct eviction_priority){has_session ? EVICT_LAST : EVICT_SILENT,
                                      connection->connected};
}

/* What the library calls. */

static struct opcua_connection *connection_of(uintptr_t id)
{
    return (struct opcua_connection *)id; /* NOLINT(performance-no-int-to-ptr) */
}

static UA_StatusCode begin_listening(UA_ConnectionManager *manager, const UA_KeyValueMap *options,
                                     void *application, void *context,
                                     UA_ConnectionManager_connectionCallback callback)
{
    struct opcua_transport *transport = (struct opcua_transport *)manager;
    struct opcua_connection *connection;
    transport->callback = callback;
    transport->application = application;
    transport->listener = context;
    tell_library(transport, LISTENER_ID, &transport->listener, UA_CONNECTIONSTATE_ESTABLISHED,
                 UA_BYTESTRING_NULL);
    TAILQ_FOREACH (connection, &transport->connections, entry)
        socket_want_input(connection->socket, !connection->is_waiting);
    return UA_STATUSCODE_GOOD;
}

/* The library neither logs nor counts this refusal, so it is seen in the reply. */
static bool refuses_plain_client(const UA_ByteString *chunk)
{
    uint16_t type;
    uint32_t status;
    if (chunk->length < FAULT_STATUS_AT + sizeof status)
        return false;
    memcpy(&type, chunk->data + FAULT_TYPE_AT, sizeof type);
    memcpy(&status, chunk->data + FAULT_STATUS_AT, sizeof status);
    return le16toh(type) == UA_NS0ID_SERVICEFAULT_ENCODING_DEFAULTBINARY &&
           le32toh(status) == UA_STATUSCODE_BADSECURITYPOLICYREJECTED;
}

static UA_StatusCode send_chunk(UA_ConnectionManager *manager, uintptr_t id,
                                const UA_KeyValueMap *options, UA_ByteString *chunk)
{
    struct opcua_connection *connection = connection_of(id);
    struct opcua_server *server = connection->transport->server;
    if (!connection->is_closing && socket_unsent(connection->socket) > MAX_UNSENT) {
        server->counts.stalled++;
        close_soon(connection);
    }
    if (server->peer && refuses_plain_client(chunk)) {
        server->counts.refused_sessions++;
        opcua_log_refusal(server, "it does not encrypt; give it the mode SignAndEncrypt");
    }
    if (!connection->is_closing) {
        socket_write(connection->socket, chunk->data, chunk->length);
        socket_flush(connection->socket);
    }
    UA_ByteString_clear(chunk);
    return connection->is_closing ? UA_STATUSCODE_BADCONNECTIONCLOSED : UA_STATUSCODE_GOOD;
}

static UA_StatusCode end_connection(UA_ConnectionManager *manager, uintptr_t id)
{
    if (id != LISTENER_ID)
        close_soon(connection_of(id));
    return UA_STATUSCODE_GOOD;
}

static UA_StatusCode new_buffer(UA_ConnectionManager *manager, uintptr_t id, UA_ByteString *buffer,
                                size_t size)
{
    *buffer = (UA_ByteString){size, xmalloc(size)};
    return UA_STATUSCODE_GOOD;
}

static void free_buffer(UA_ConnectionManager *manager, uintptr_t id, UA_ByteString *buffer)
{
    UA_ByteString_clear(buffer);
}

static UA_StatusCode start_source(UA_EventSource *source)
{
    source->state = UA_EVENTSOURCESTATE_STARTED;
    return UA_STATUSCODE_GOOD;
}

static void stop_source(UA_EventSource *source)
{
    source->state = UA_EVENTSOURCESTATE_STOPPED;
}

static UA_StatusCode keep_source(UA_EventSource *source)
{
    return UA_STATUSCODE_GOOD;
}

UA_EventSource *transport_event_source(struct opcua_transport *transport)
{
    transport->manager = (UA_ConnectionManager){
        .eventSource = {.eventSourceType = UA_EVENTSOURCETYPE_CONNECTIONMANAGER,
                        .name = UA_STRING("lwgate"),
                        .start = start_source,
                        .stop = stop_source,
                        .free = keep_source},
        .protocol = UA_STRING("tcp"),
        .openConnection = begin_listening,
        .sendWithConnection = send_chunk,
        .closeConnection = end_connection,
        .allocNetworkBuffer = new_buffer,
        .freeNetworkBuffer = free_buffer};
    return &transport->manager.eventSource;
}

void transport_close_clients(struct opcua_transport *transport)
{
    for (struct opcua_connection *each = TAILQ_FIRST(&transport->connections), *next; each;
         each = next) {
        next = TAILQ_NEXT(each, entry);
        close_connection(each);
    }
}

void transport_detach(struct opcua_transport *transport)
{
    transport_close_clients(transport);
    if (transport->callback)
        tell_library(transport, LISTENER_ID, &transport->listener, UA_CONNECTIONSTATE_CLOSING,
                     UA_BYTESTRING_NULL);
    transport->callback = NULL;
}

struct opcua_connection *transport_current(const struct opcua_transport *transport)
{
    return transport->current;
}

void transport_close_current(struct opcua_transport *transport)
{
    close_soon(transport->current);
}

uint32_t transport_count(const struct opcua_transport *transport)
{
    return admission_count(transport->admission);
}

struct opcua_transport *transport_open(struct opcua_server *server, struct diag *diag)
{
    const struct adapter_config *section = server->section;
    const struct opcua_settings *settings = section->settings;
    struct opcua_transport *transport = NEW(struct opcua_transport);
    transport->server = server;
    TAILQ_INIT(&transport->connections);
    TAILQ_INIT(&transport->waiting);
    transport->rest_timer = timer_new(engine_loop(server->engine), on_rested, transport);
    transport->admission = admission_new(&(struct admission_options){
        section->label, &section->allow, &settings->max_clients, &server->counts.clients,
        eviction_priority_of, close_connection});
    struct admission_port port = {&settings->listen, section_line(section->section, "listen"),
                                  on_admitted, .context = transport};
    if (admission_listen(transport->admission, engine_loop(server->engine), &port, diag))
        return transport;
    transport_close(transport);
    return NULL;
}

void transport_close(struct opcua_transport *transport)
{
    admission_free(transport->admission);
    timer_free(transport->rest_timer);
    free(transport);
}
