/* The library keeps a session whose connection has gone until it times out, so that its client can
 * come back to it. A client that crashes and restarts leaves one behind each time, with its
 * subscriptions. These are dropped here when their room is needed. */
#include <stdlib.h>

#include "adapters/opcua/server.h"

#ifndef UA_ENABLE_DIAGNOSTICS
#error "Only its diagnostics tell what sessions and subscriptions open62541 has"
#endif

/* Counting goes through all items, so it waits until this many have come or gone. */
enum { RECOUNT_AFTER = 500 };

struct opcua_session {
    TAILQ_ENTRY(opcua_session) entry;
    UA_NodeId id;                              /* a GUID, which owns no memory */
    const struct opcua_connection *connection; /* NULL once that has closed */
    bool is_activated;
    uint32_t subscriptions, items;
};

struct opcua_sessions {
    struct opcua_server *server;
    /* Those without a connection are in the order in which they lost it. */
    TAILQ_HEAD(, opcua_session) all;
    uint32_t count, subscriptions, items;
    uint32_t uncounted; /* changes since the last count */
};

static struct opcua_sessions *sessions_of(UA_Server *library)
{
    const struct opcua_server *server = UA_Server_getConfig(library)->context;
    return server->sessions;
}

static struct opcua_session *find_session(struct opcua_sessions *sessions, const UA_NodeId *id)
{
    struct opcua_session *session = TAILQ_FIRST(&sessions->all);
    while (session && !UA_NodeId_equal(&session->id, id))
        session = TAILQ_NEXT(session, entry);
    return session;
}

/* The session passes to the client whose input is being handled. */
static struct opcua_session *attach_session(struct opcua_sessions *sessions, const UA_NodeId *id)
{
    struct opcua_session *session = find_session(sessions, id);
    if (!session) {
        session = NEW(struct opcua_session);
        session->id = *id;
        TAILQ_INSERT_TAIL(&sessions->all, session, entry);
        sessions->count++;
    }
    session->connection = transport_current(sessions->server->transport);
    return session;
}

/* A session that is never activated shows only by its node, the one kind with a GUID. */
static UA_StatusCode on_new_node(UA_Server *library, const UA_NodeId *creator,
                                 void *creator_context, const UA_NodeId *id, void **context)
{
    if (id->identifierType == UA_NODEIDTYPE_GUID)
        attach_session(sessions_of(library), id);
    return UA_STATUSCODE_GOOD;
}

static UA_StatusCode on_activated(UA_Server *library, UA_AccessControl *control,
                                  const UA_EndpointDescription *endpoint,
                                  const UA_ByteString *certificate, const UA_NodeId *id,
                                  const UA_ExtensionObject *user, void **context)
{
    struct opcua_sessions *sessions = sessions_of(library);
    sessions->server->counts.sessions++;
    attach_session(sessions, id)->is_activated = true;
    return UA_STATUSCODE_GOOD;
}

static void on_closed(UA_Server *library, UA_AccessControl *control, const UA_NodeId *id,
                      void *context)
{
    struct opcua_sessions *sessions = sessions_of(library);
    struct opcua_session *session = find_session(sessions, id);
    if (!session)
        return;
    TAILQ_REMOVE(&sessions->all, session, entry);
    sessions->count--;
    sessions->subscriptions -= session->subscriptions;
    sessions->items -= session->items;
    free(session);
}

void sessions_note_item(struct opcua_sessions *sessions)
{
    sessions->uncounted++;
}

void sessions_note_subscription(struct opcua_sessions *sessions)
{
    sessions->uncounted++;
    if (++sessions->subscriptions >=
        UA_Server_getConfig(sessions->server->library)->maxSubscriptions)
        sessions->uncounted += RECOUNT_AFTER;
}

/* All users are anonymous, and so any may take over a subscription. */
static UA_Boolean on_transfer(UA_Server *library, UA_AccessControl *control, const UA_NodeId *from,
                              void *from_context, const UA_NodeId *to, void *to_context)
{
    sessions_of(library)->uncounted += RECOUNT_AFTER;
    return true;
}

/* The library does not say whose item it deletes, so its own figures are read. */
static void recount(struct opcua_sessions *sessions)
{
    UA_Server *library = sessions->server->library;
    struct opcua_session *session;
    UA_Variant list = {0};
    TAILQ_FOREACH (session, &sessions->all, entry)
        session->subscriptions = session->items = 0;
    sessions->subscriptions = sessions->items = 0;
    UA_Server_readValue(
        library,
        UA_NODEID_NUMERIC(0, UA_NS0ID_SERVER_SERVERDIAGNOSTICS_SUBSCRIPTIONDIAGNOSTICSARRAY),
        &list);
    for (size_t i = 0; i < list.arrayLength; i++) {
        const UA_SubscriptionDiagnosticsDataType *each =
            (UA_SubscriptionDiagnosticsDataType *)list.data + i;
        if (!session || !UA_NodeId_equal(&session->id, &each->sessionId))
            session = find_session(sessions, &each->sessionId);
        if (!session)
            continue;
        session->subscriptions++;
        sessions->subscriptions++;
        session->items += each->monitoredItemCount;
        sessions->items += each->monitoredItemCount;
    }
    UA_Variant_clear(&list);
    sessions->uncounted = 0;
}

/* The first without a connection that has something which the next request may lack; or NULL. */
static const struct opcua_session *session_to_drop(const struct opcua_sessions *sessions)
{
    const UA_ServerConfig *config = UA_Server_getConfig(sessions->server->library);
    bool lacks_sessions = sessions->count >= config->maxSessions;
    bool lacks_subscriptions = sessions->subscriptions >= config->maxSubscriptions;
    bool lacks_items = sessions->items + RECOUNT_AFTER + config->maxMonitoredItemsPerCall >
                       config->maxMonitoredItems;
    const struct opcua_session *session;
    TAILQ_FOREACH (session, &sessions->all, entry)
        if (!session->connection &&
            (lacks_sessions || (lacks_subscriptions && session->subscriptions) ||
             (lacks_items && session->items)))
            break;
    return session;
}

void sessions_make_room(struct opcua_sessions *sessions)
{
    const struct opcua_session *session;
    if (sessions->uncounted >= RECOUNT_AFTER)
        recount(sessions);
    while ((session = session_to_drop(sessions))) {
        UA_NodeId id = session->id; /* on_closed frees the session */
        if (UA_Server_closeSession(sessions->server->library, &id) != UA_STATUSCODE_GOOD)
            return;
        sessions->server->counts.dropped_sessions++;
    }
}

void sessions_detach(struct opcua_sessions *sessions, const struct opcua_connection *connection)
{
    for (struct opcua_session *each = TAILQ_FIRST(&sessions->all), *next; each; each = next) {
        next = TAILQ_NEXT(each, entry);
        if (each->connection != connection)
            continue;
        each->connection = NULL;
        TAILQ_REMOVE(&sessions->all, each, entry);
        TAILQ_INSERT_TAIL(&sessions->all, each, entry);
    }
}

bool sessions_has_active(const struct opcua_sessions *sessions,
                         const struct opcua_connection *connection)
{
    const struct opcua_session *session;
    TAILQ_FOREACH (session, &sessions->all, entry)
        if (session->connection == connection && session->is_activated)
            return true;
    return false;
}

void sessions_watch(UA_ServerConfig *config)
{
    config->nodeLifecycle.constructor = on_new_node;
    config->accessControl.activateSession = on_activated;
    config->accessControl.closeSession = on_closed;
    config->accessControl.allowTransferSubscription = on_transfer;
}

struct opcua_sessions *sessions_new(struct opcua_server *server)
{
    struct opcua_sessions *sessions = NEW(struct opcua_sessions);
    sessions->server = server;
    TAILQ_INIT(&sessions->all);
    return sessions;
}

/* The library has closed every session by now. */
void sessions_free(struct opcua_sessions *sessions)
{
    free(sessions);
}
