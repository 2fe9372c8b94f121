#include "adapters/epics/session.h"

#include <stdlib.h>

#include "adapters/epics/puts.h"
#include "adapters/epics/server.h"
#include "gateway/analysis/image_file.h"
#include "proto/bytes.h"

/* A handle is a name that one client has open, with its subscriptions. EPICS calls it a channel,
 * which here means something else. */

struct handle {
    struct pv *pv; /* NULL while its slot is free */
    union {
        struct pv_subscription *subscriptions;
        uint32_t next_free;
    };
    uint32_t client_id;
    unsigned server_id : 31;
    bool writable : 1; /* as the client was last told */
};

struct handles {
    struct client_quota *quota;
    struct update_queue updates;
    struct handle *slots;
    uint32_t span, capacity, count;
    uint32_t first_free; /* a slot's number plus one, like next_free; 0: none */
};

enum {
    /* A server id is its slot's number, and above that how often the slot has been used. No quota
       reaches this many slots. */
    MAX_SLOTS = 1 << 21,
    ID_MASK = INT32_MAX,
    MAX_SUBSCRIPTIONS = 1024, /* of one handle; a cancel looks through them all */
    ALL_EVENTS = CA_EVENT_VALUE | CA_EVENT_ARCHIVE | CA_EVENT_ALARM | CA_EVENT_PROPERTY,
};

/* `wake` is fired when an update falls due. */
static void handles_init(struct handles *handles, struct client_quota *quota, struct timer *wake)
{
    *handles = (struct handles){quota, .updates.wake = wake};
    TAILQ_INIT(&handles->updates.due);
}

static struct handle *take_slot(struct handles *handles)
{
    if (handles->first_free) {
        struct handle *handle = &handles->slots[handles->first_free - 1];
        handles->first_free = handle->next_free;
        handle->server_id = (handle->server_id + (unsigned)MAX_SLOTS) & ID_MASK;
        return handle;
    }
    if (handles->span == handles->capacity) {
        handles->capacity = MAX(2 * handles->capacity, 16);
        handles->slots = xrealloc(handles->slots, handles->capacity, sizeof *handles->slots);
    }
    handles->slots[handles->span].server_id = handles->span & ID_MASK;
    return &handles->slots[handles->span++];
}

/* NULL if there is no such name, or the quota is used up. The next open may move the handle. */
static struct handle *handle_open(struct handles *handles, const char *name, uint32_t client_id)
{
    if (!quota_take(handles->quota, QUOTA_FOR_NAME))
        return NULL;
    struct pv *pv = pv_open(handles->quota->server->pvs, name);
    if (!pv) {
        quota_release(handles->quota, QUOTA_FOR_NAME);
        return NULL;
    }
    struct handle *handle = take_slot(handles);
    *handle = (struct handle){pv, .client_id = client_id, .server_id = handle->server_id};
    handles->count++;
    return handle;
}

static void end_subscription(struct handles *handles, struct pv_subscription **link)
{
    struct pv_subscription *subscription = *link;
    *link = subscription->next;
    subscription_leave(subscription);
    quota_release(handles->quota, QUOTA_FOR_SUBSCRIPTION);
    free(subscription);
}

static void handle_close(struct handles *handles, struct handle *handle)
{
    while (handle->subscriptions)
        end_subscription(handles, &handle->subscriptions);
    pv_close(handles->quota->server->pvs, handle->pv);
    quota_release(handles->quota, QUOTA_FOR_NAME);
    handle->pv = NULL;
    handle->next_free = handles->first_free;
    handles->first_free = handle->server_id % MAX_SLOTS + 1;
    handles->count--;
}

static void handles_free(struct handles *handles)
{
    for (uint32_t slot = 0; slot < handles->span; slot++)
        if (handles->slots[slot].pv)
            handle_close(handles, &handles->slots[slot]);
    free(handles->slots);
}

/* NULL for an id that is closed, even if another name has its slot by now. */
static struct handle *handle_find(const struct handles *handles, uint32_t server_id)
{
    uint32_t slot = server_id % MAX_SLOTS;
    struct handle *handle = slot < handles->span ? &handles->slots[slot] : NULL;
    return handle && handle->pv && handle->server_id == server_id ? handle : NULL;
}

static uint8_t events_wanted(const struct ca_message *request)
{
    unsigned mask = ca_event_mask(request) & ALL_EVENTS;
    bool handles_alarms = request->type == CA_ACKNOWLEDGEMENTS && mask & CA_EVENT_ALARM;
    return (uint8_t)(mask | (handles_alarms ? PV_EVENT_ACKNOWLEDGEMENT : 0));
}

/* Its first update is due at once. False if there are too many. */
static bool handle_subscribe(struct handles *handles, struct handle *handle,
                             const struct ca_message *request)
{
    size_t count = 0;
    for (const struct pv_subscription *each = handle->subscriptions; each; each = each->next)
        count++;
    if (count == MAX_SUBSCRIPTIONS || !quota_take(handles->quota, QUOTA_FOR_SUBSCRIPTION))
        return false;
    struct pv_subscription *subscription = NEW(struct pv_subscription);
    *subscription = (struct pv_subscription){.queue = &handles->updates,
                                             .mask = events_wanted(request),
                                             .type = request->type,
                                             .count = request->count,
                                             .id = request->p2,
                                             .server_id = handle->server_id,
                                             .next = handle->subscriptions};
    handle->subscriptions = subscription;
    update_queue_add(&handles->updates, subscription);
    return true;
}

/* Leaves a copy of the subscription in `ended`. False if there is none with that id. */
static bool handle_unsubscribe(struct handles *handles, struct handle *handle, uint32_t id,
                               struct pv_subscription *ended)
{
    struct pv_subscription **link = &handle->subscriptions;
    while (*link && (*link)->id != id)
        link = &(*link)->next;
    if (!*link)
        return false;
    *ended = **link;
    end_subscription(handles, link);
    return true;
}

/* The session. */

struct epics_session {
    struct epics_server *server;
    struct reply_queue *replies;
    struct client_quota quota;
    struct handles handles;
    struct put_queue puts;
    /* A client may answer a get from its latest update, so those that a put has caused go before
     * its completion. These ended puts wait for this many updates. */
    size_t puts_released, updates_before_puts;
    bool events_off, over;
};

static void refuse(struct epics_session *session, const struct ca_message *request,
                   const struct handle *handle, enum ca_result result, const char *text)
{
    session->server->counts.refused++;
    replies_add_error(session->replies, request, handle ? handle->client_id : CA_NO_ID, result,
                      text);
}

static void hang_up(struct epics_session *session, const struct ca_message *request,
                    enum ca_result result, const char *text)
{
    session->server->counts.damaged++;
    replies_add_error(session->replies, request, CA_NO_ID, result, text);
    session->over = true;
}

/* A client may send a request before it learns that its name is gone, so that is no reason to hang
 * up. */
static struct handle *handle_of(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    if (!handle)
        refuse(session, request, NULL, CA_BAD_CHANNEL, "no name is open under this id");
    return handle;
}

/* A client keeps its count when a picture shrinks, and a Java client even when it connects again.
 * Like an IOC, we fill the rest with zeros. */
static uint32_t greatest_count(const struct pv *pv)
{
    bool is_array = pv->id.record.kind->traits & RECORD_IS_ARRAY && pv->id.field == value_field;
    return is_array ? IMAGE_MAX_PIXELS : pv->capacity;
}

/* As handle_of, for a request for data, if its type and count can be served. */
static struct handle *handle_to_read(struct epics_session *session,
                                     const struct ca_message *request)
{
    struct handle *handle = handle_of(session, request);
    if (handle && !ca_is_readable_type(request->type))
        refuse(session, request, handle, CA_BAD_TYPE, "there is no such type");
    else if (handle && request->count > greatest_count(handle->pv))
        refuse(session, request, handle, CA_BAD_COUNT, "it never has so many elements");
    else
        return handle;
    return NULL;
}

/* A count of 0 asks for as many elements as there are. */
static void send_value(struct epics_session *session, struct pv *pv, struct ca_message reply)
{
    struct record_view view;
    struct ca_value value = pv_read(session->server->pvs, pv, &view);
    bool converts = ca_converts(&value, reply.type);
    reply.count = reply.count ? reply.count : value.count;
    if (reply.command != CA_OLD_READ)
        reply.p1 = converts ? CA_DONE : CA_READ_FAILED;
    if (!converts)
        value = (struct ca_value){.unit = ""};
    replies_add_value(session->replies, reply, &value,
                      pv->id.field == value_field ? view.image : NULL);
}

static void answer_get(struct epics_session *session, const struct handle *handle,
                       const struct ca_message *request)
{
    send_value(session, handle->pv,
               (struct ca_message){request->command, request->type, request->count,
                                   .p1 = handle->client_id, .p2 = request->p2});
}

static void send_rights(struct epics_session *session, struct handle *handle)
{
    handle->writable = pv_is_writable(session->server, handle->pv);
    replies_add(session->replies,
                &(struct ca_message){CA_RIGHTS, .p1 = handle->client_id,
                                     .p2 = CA_MAY_READ | (handle->writable ? CA_MAY_WRITE : 0)});
}

static void send_put_outcome(struct epics_session *session, const struct put_outcome *outcome)
{
    const struct ca_message *request = &outcome->request;
    const struct handle *handle = handle_find(&session->handles, request->p1);
    if (handle && request->command == CA_WRITE_NOTIFY) {
        session->server->counts.refused += outcome->result != CA_DONE;
        replies_add(session->replies,
                    &(struct ca_message){CA_WRITE_NOTIFY, request->type, request->count,
                                         .p1 = outcome->result, .p2 = request->p2});
    } else if (handle && outcome->result != CA_DONE) {
        refuse(session, request, handle, outcome->result, outcome->cause);
    }
    if (outcome->get.command && (handle = handle_find(&session->handles, outcome->get.p1)))
        answer_get(session, handle, &outcome->get);
}

static void serve_nothing(struct epics_session *session, const struct ca_message *request)
{
}

static void serve_echo(struct epics_session *session, const struct ca_message *request)
{
    struct ca_message echo = *request;
    echo.size = 0;
    replies_add(session->replies, &echo);
}

static void serve_events(struct epics_session *session, const struct ca_message *request)
{
    session->events_off = request->command == CA_EVENTS_OFF;
}

static void serve_search(struct epics_session *session, const struct ca_message *request)
{
    struct epics_server *server = session->server;
    const char *name = ca_name(request);
    bool found = name && pv_table_has_name(server->pvs, name);
    struct ca_message reply;
    server->counts.searches_answered += found;
    if (ca_search_reply(request, found, server->tcp_port, &reply))
        replies_add(session->replies, &reply);
}

static void serve_create(struct epics_session *session, const struct ca_message *request)
{
    const char *name = ca_name(request);
    struct handle *handle = name ? handle_open(&session->handles, name, request->p1) : NULL;
    if (!handle) {
        session->server->counts.refused++;
        replies_add(session->replies, &(struct ca_message){CA_CREATE_FAILED, .p1 = request->p1});
        return;
    }
    struct record_view view;
    struct ca_value value = pv_read(session->server->pvs, handle->pv, &view);
    send_rights(session, handle);
    replies_add(session->replies,
                &(struct ca_message){CA_CREATE, value.native, value.capacity,
                                     .p1 = handle->client_id, .p2 = handle->server_id});
}

static void serve_clear(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    if (handle)
        handle_close(&session->handles, handle);
    serve_echo(session, request);
}

static void serve_read(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_to_read(session, request);
    if (handle && !put_defers_get(&session->puts, handle->pv, request))
        answer_get(session, handle, request);
}

static void serve_write(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_of(session, request);
    struct put_outcome outcome;
    if (handle && !put_start(&session->puts, handle->pv, request, &outcome))
        send_put_outcome(session, &outcome);
}

static void serve_subscribe(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_to_read(session, request);
    if (handle && !events_wanted(request))
        refuse(session, request, handle, CA_BAD_MASK, "the mask asks for no event");
    else if (handle && !handle_subscribe(&session->handles, handle, request))
        refuse(session, request, handle, CA_NO_MEMORY, QUOTA_EXCEEDED);
}

static void serve_cancel(struct epics_session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    struct pv_subscription ended;
    if (handle && handle_unsubscribe(&session->handles, handle, request->p2, &ended))
        replies_add(session->replies, &(struct ca_message){CA_SUBSCRIBE, ended.type, ended.count,
                                                           .p1 = request->p1, .p2 = request->p2});
    else if (handle)
        refuse(session, request, handle, CA_BAD_SUBSCRIPTION, "there is no such subscription");
}

static void (*const handlers[CA_COMMAND_COUNT])(struct epics_session *,
                                                const struct ca_message *) = {
    [CA_VERSION] = serve_nothing,     [CA_USER_NAME] = serve_nothing,
    [CA_HOST_NAME] = serve_nothing,   [CA_ECHO] = serve_echo,
    [CA_OLD_ECHO] = serve_echo,       [CA_EVENTS_OFF] = serve_events,
    [CA_EVENTS_ON] = serve_events,    [CA_SEARCH] = serve_search,
    [CA_CREATE] = serve_create,       [CA_CLEAR] = serve_clear,
    [CA_READ] = serve_read,           [CA_OLD_READ] = serve_read,
    [CA_WRITE] = serve_write,         [CA_WRITE_NOTIFY] = serve_write,
    [CA_SUBSCRIBE] = serve_subscribe, [CA_CANCEL] = serve_cancel,
};

/* Returns the length of the request that it served; 0 if none has come whole. */
static size_t serve_request(struct epics_session *session, const uint8_t *bytes, size_t length)
{
    struct ca_message request;
    size_t used = 0;
    enum ca_scan found =
        ca_scan(bytes, length, EPICS_MAX_REQUEST - CA_LARGE_HEADER, &request, &used);
    if (found == CA_NEED_MORE)
        return 0;
    session->server->counts.requests++;
    if (request.command >= CA_COMMAND_COUNT || !handlers[request.command])
        hang_up(session, &request, CA_INTERNAL, "there is no such command");
    else if (found == CA_OVERSIZED)
        hang_up(session, &request, CA_TOO_LARGE, "no request needs to be so long");
    else
        handlers[request.command](session, &request);
    return used;
}

static bool send_update(struct epics_session *session)
{
    struct pv_subscription *subscription =
        session->events_off ? NULL : update_queue_take(&session->handles.updates);
    if (!subscription)
        return false;
    struct pv *pv = handle_find(&session->handles, subscription->server_id)->pv;
    send_value(session, pv,
               (struct ca_message){CA_SUBSCRIBE, subscription->type, subscription->count,
                                   .p2 = subscription->id});
    pv_await_change(pv, subscription);
    session->server->counts.updates++;
    return true;
}

/* Sends an update or a put's outcome. False if neither is due. */
static bool send_next_due(struct epics_session *session)
{
    struct put_outcome outcome;
    if (!session->puts_released) {
        session->puts_released = session->puts.ended_count;
        session->updates_before_puts = session->handles.updates.count;
    }
    if (session->updates_before_puts && send_update(session)) {
        session->updates_before_puts--;
        return true;
    }
    if (!session->puts_released || !put_queue_take(&session->puts, &outcome))
        return false;
    session->puts_released--;
    send_put_outcome(session, &outcome);
    return true;
}

enum epics_session_state epics_session_work(struct epics_session *session, const uint8_t *bytes,
                                            size_t length, size_t *used)
{
    *used = 0;
    pv_table_read_clocks(session->server->pvs);
    while (!session->over && replies_have_room(session->replies)) {
        size_t served = serve_request(session, bytes + *used, length - *used);
        *used += served;
        if (!session->over && replies_have_room(session->replies) && !send_next_due(session) &&
            !served)
            return EPICS_IDLE;
    }
    return session->over ? EPICS_OVER : EPICS_BLOCKED;
}

void epics_session_follow_reload(struct epics_session *session)
{
    session->puts_released = 0; /* updates of properties have gone ahead of those counted */
    for (uint32_t slot = 0; slot < session->handles.span; slot++) {
        struct handle *handle = &session->handles.slots[slot];
        if (handle->pv && pv_is_gone(handle->pv)) {
            replies_add(session->replies,
                        &(struct ca_message){CA_DISCONNECT, .p1 = handle->client_id});
            handle_close(&session->handles, handle);
        } else if (handle->pv && handle->writable != pv_is_writable(session->server, handle->pv)) {
            send_rights(session, handle);
        }
    }
}

bool epics_session_has_names(const struct epics_session *session)
{
    return session->handles.count;
}

struct epics_session *epics_session_new(struct epics_server *server, struct reply_queue *replies,
                                        const char *peer, struct timer *wake)
{
    struct epics_session *session = NEW(struct epics_session);
    *session = (struct epics_session){server, replies, .quota = {server, .peer = peer}};
    handles_init(&session->handles, &session->quota, wake);
    put_queue_init(&session->puts, &session->quota, wake);
    replies_add(replies, &(struct ca_message){CA_VERSION, .count = CA_MINOR_VERSION});
    return session;
}

void epics_session_free(struct epics_session *session)
{
    put_queue_free(&session->puts);
    handles_free(&session->handles);
    free(session);
}
