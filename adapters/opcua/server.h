/* One [opcua] section: its settings, and the parts that serve it. All run on the loop's thread. */
#pragma once

#include <open62541/server.h>

#include "adapters/opcua/certificates.h"
#include "adapters/opcua/nodes.h"
#include "gateway/base/admission.h"
#include "gateway/base/log.h"

struct opcua_settings {
    struct endpoint listen;
    uint32_t max_clients;
    enum { SECURITY_NONE, SECURITY_ENCRYPT } security;
    const char *certificate, *private_key, *trust_dir;
    /* What those files held when the configuration was loaded. */
    struct opcua_identity identity;
    struct opcua_trust trust;
};

struct opcua_counts {
    struct admission_counts clients;
    uint64_t messages, sessions, refused_sessions, dropped_sessions, untrusted, stalled;
    uint64_t rests, overlong_browses, repeated_items;
    uint64_t operations, refused_operations, failed_operations;
};

struct opcua_server {
    struct engine *engine;
    const struct adapter_config *section;
    struct opcua_transport *transport;
    struct opcua_requests *requests;
    struct opcua_sessions *sessions;
    const struct opcua_trust *trust;
    const char *peer; /* of the client whose input the library is handling; otherwise NULL */
    struct opcua_counts counts;
    struct throttle refusal_log, library_log;

    /* The rest exists from opcua_server_start on. */
    UA_Server *library;
    struct opcua_nodestore *nodestore;
    struct timer *library_timer;
    UA_Logger logger;
    UA_Callback send_results; /* the library's own, for methods that have ended */
    __typeof__((UA_EventLoop){0}.addCyclicCallback) add_timer; /* likewise */
    size_t browsed_nodes;     /* for the input that is being handled */
    bool refuses_item;        /* the one that the library is adding */
    bool cause_is_logged;     /* for the input that is being handled */
    size_t rejected_sessions; /* as the library had counted them before that input */
};

/* server.c: the library's configuration, its access control, its log and its timers. */

/* `identity` is NULL without encryption. Logs the cause of a failure. */
bool opcua_server_start(struct opcua_server *server, const struct opcua_identity *identity);

/* Closes every client. Does nothing to a server that has not started. */
void opcua_server_stop(struct opcua_server *server);

/* These two enclose each piece of a client's input. */
void opcua_input_begins(struct opcua_server *server, const char *peer);
void opcua_input_ends(struct opcua_server *server);

/* Counts a node that the library looks at to browse or to follow a path. False if the request has
 * gone too far; its client is then closed without a reply. */
bool opcua_may_browse(struct opcua_server *server);

/* Logs why the client whose input is being handled was refused. */
void opcua_log_refusal(struct opcua_server *server, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* transport.c: the TCP connections. The library's own would block on a client that does not read,
 * and know nothing of `allow`. */

/* Listens. Clients wait until the library has started. NULL, with an error in `diag`, on failure.
 */
struct opcua_transport *transport_open(struct opcua_server *server, struct diag *diag);
void transport_close(struct opcua_transport *transport);

/* To be registered with the library's event loop. */
UA_EventSource *transport_event_source(struct opcua_transport *transport);

void transport_close_clients(struct opcua_transport *transport);

/* Closes the clients, and tells the library that it has no listener left. */
void transport_detach(struct opcua_transport *transport);

/* The connection whose input is being handled. */
struct opcua_connection *transport_current(const struct opcua_transport *transport);

/* Sends nothing more to that connection, and closes it. */
void transport_close_current(struct opcua_transport *transport);

uint32_t transport_count(const struct opcua_transport *transport);

/* sessions.c: which connection each of the library's sessions has, and what it holds. */

struct opcua_sessions *sessions_new(struct opcua_server *server);
void sessions_free(struct opcua_sessions *sessions);

/* Sets the library's callbacks. Its access control must be there already. */
void sessions_watch(UA_ServerConfig *config);

/* An item has come or gone. */
void sessions_note_item(struct opcua_sessions *sessions);

/* A subscription has been made. */
void sessions_note_subscription(struct opcua_sessions *sessions);

/* The connection has closed. Its sessions stay, for a client that comes back. */
void sessions_detach(struct opcua_sessions *sessions, const struct opcua_connection *connection);

/* Drops sessions without a connection, until the next request cannot fail for their sake. */
void sessions_make_room(struct opcua_sessions *sessions);

/* Whether the connection has a session that is activated. */
bool sessions_has_active(const struct opcua_sessions *sessions,
                         const struct opcua_connection *connection);

/* nodestore.c: gives the library our nodes on demand, and tells it when they change. */

/* Joins the library's own store of nodes, and must be freed after the library. */
struct opcua_nodestore *nodestore_new(struct opcua_server *server);
void nodestore_free(struct opcua_nodestore *store);

/* Tells subscribers of every reading that the feed still holds. */
void nodestore_catch_up(struct opcua_nodestore *store);

/* Frees the folders that were listed for the input that has been handled. */
void nodestore_drop_folders(struct opcua_nodestore *store);

/* The node behind the `nodeContext` of a callback. NULL if it is not ours, or has been removed. */
const struct opcua_node *nodestore_node(const UA_NodeId *id, const void *context);

/* requests.c: writes and method calls, as operations. */

struct opcua_requests *requests_new(struct opcua_server *server);
void requests_free(struct opcua_requests *requests);

/* Whether the node takes writes or calls at all; and whether `access` allows them. */
bool node_takes_requests(const struct opcua_node *node);
bool request_is_allowed(const struct opcua_server *server, const struct opcua_node *node);

/* Good means that the operation has begun or is queued, since a write cannot be answered later. */
UA_StatusCode requests_write(struct opcua_requests *requests, const struct opcua_node *node,
                             const UA_DataValue *value);

/* Starts the method calls that the library has queued. */
void requests_take_calls(struct opcua_requests *requests);

/* The library is about to go, so the calls that are running have no one to answer. */
void requests_forget_calls(struct opcua_requests *requests);
