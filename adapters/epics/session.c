#include "adapters/epics/session.h"

#include <stdlib.h>

#include "adapters/epics/handles.h"
#include "adapters/epics/puts.h"

enum { ALL_EVENTS = CA_EVENT_VALUE | CA_EVENT_ARCHIVE | CA_EVENT_ALARM | CA_EVENT_PROPERTY };

struct session {
    struct service *service;
    struct replies *replies;
    struct allowance allowance;
    struct handles handles;
    struct put_queue puts;
    /* A client may answer a get from its latest update, so those that a put has caused go before
     * its completion. These ended puts wait for this many updates. */
    size_t puts_released, updates_before_puts;
    bool events_off, over;
};

static void refuse(struct session *session, const struct ca_message *request,
                   const struct handle *handle, enum ca_result result, const char *text)
{
    session->service->counts.refused++;
    replies_add_error(session->replies, request, handle ? handle->client_id : CA_NO_ID, result,
                      text);
}

static void hang_up(struct session *session, const struct ca_message *request,
                    enum ca_result result, const char *text)
{
    session->service->counts.damaged++;
    replies_add_error(session->replies, request, CA_NO_ID, result, text);
    session->over = true;
}

/* A request may cross the news that its name is gone, so that is no reason to hang up. */
static struct handle *handle_of(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    if (!handle)
        refuse(session, request, NULL, CA_BAD_CHANNEL, "no name is open under this id");
    return handle;
}

/* The same for a request for data, if its type and count can be served. */
static struct handle *handle_to_read(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_of(session, request);
    if (handle && !ca_is_readable_type(request->type))
        refuse(session, request, handle, CA_BAD_TYPE, "there is no such type");
    else if (handle && request->count > handle->pv->capacity)
        refuse(session, request, handle, CA_BAD_COUNT, "it never has so many elements");
    else
        return handle;
    return NULL;
}

/* A count of 0 asks for as many elements as there are. */
static void send_value(struct session *session, struct pv *pv, struct ca_message reply)
{
    struct record_view view;
    struct ca_value value = pv_read(session->service->pvs, pv, &view);
    bool converts = ca_converts(&value, reply.type);
    reply.count = reply.count ? reply.count : value.count;
    if (reply.command != CA_OLD_READ)
        reply.p1 = converts ? CA_DONE : CA_READ_FAILED;
    if (!converts)
        value = (struct ca_value){.unit = ""};
    replies_add_value(session->replies, reply, &value,
                      pv->id.field == value_field ? view.image : NULL);
}

static void answer_get(struct session *session, const struct handle *handle,
                       const struct ca_message *request)
{
    send_value(session, handle->pv,
               (struct ca_message){request->command, request->type, request->count,
                                   .p1 = handle->client_id, .p2 = request->p2});
}

static void send_rights(struct session *session, struct handle *handle)
{
    handle->writable = pv_is_writable(session->service, handle->pv);
    replies_add(session->replies,
                &(struct ca_message){CA_RIGHTS, .p1 = handle->client_id,
                                     .p2 = CA_MAY_READ | (handle->writable ? CA_MAY_WRITE : 0)});
}

static void send_put_outcome(struct session *session, const struct put_outcome *outcome)
{
    const struct ca_message *request = &outcome->request;
    const struct handle *handle = handle_find(&session->handles, request->p1);
    if (handle && request->command == CA_WRITE_NOTIFY) {
        session->service->counts.refused += outcome->result != CA_DONE;
        replies_add(session->replies,
                    &(struct ca_message){CA_WRITE_NOTIFY, request->type, request->count,
                                         .p1 = outcome->result, .p2 = request->p2});
    } else if (handle && outcome->result != CA_DONE) {
        refuse(session, request, handle, outcome->result, outcome->cause);
    }
    if (outcome->get.command && (handle = handle_find(&session->handles, outcome->get.p1)))
        answer_get(session, handle, &outcome->get);
}

static void serve_nothing(struct session *session, const struct ca_message *request)
{
}

static void serve_echo(struct session *session, const struct ca_message *request)
{
    struct ca_message echo = *request;
    echo.size = 0;
    replies_add(session->replies, &echo);
}

static void serve_events(struct session *session, const struct ca_message *request)
{
    session->events_off = request->command == CA_EVENTS_OFF;
}

static void serve_search(struct session *session, const struct ca_message *request)
{
    struct service *service = session->service;
    const char *name = ca_name(request);
    bool found = name && pvs_has_name(service->pvs, name);
    struct ca_message reply;
    service->counts.searches_answered += found;
    if (ca_search_reply(request, found, service->tcp_port, &reply))
        replies_add(session->replies, &reply);
}

static void serve_create(struct session *session, const struct ca_message *request)
{
    const char *name = ca_name(request);
    struct handle *handle = name ? handle_open(&session->handles, name, request->p1) : NULL;
    if (!handle) {
        session->service->counts.refused++;
        replies_add(session->replies, &(struct ca_message){CA_CREATE_FAILED, .p1 = request->p1});
        return;
    }
    struct record_view view;
    struct ca_value value = pv_read(session->service->pvs, handle->pv, &view);
    send_rights(session, handle);
    replies_add(session->replies,
                &(struct ca_message){CA_CREATE, value.native, value.capacity,
                                     .p1 = handle->client_id, .p2 = handle->server_id});
}

static void serve_clear(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    if (handle)
        handle_close(&session->handles, handle);
    serve_echo(session, request);
}

static void serve_read(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_to_read(session, request);
    if (handle && !put_takes_get(&session->puts, handle->pv, request))
        answer_get(session, handle, request);
}

static void serve_write(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_of(session, request);
    struct put_outcome outcome;
    if (handle && !put_start(&session->puts, handle->pv, request, &outcome))
        send_put_outcome(session, &outcome);
}

static void serve_subscribe(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_to_read(session, request);
    if (handle && !(ca_event_mask(request) & ALL_EVENTS))
        refuse(session, request, handle, CA_BAD_MASK, "the mask asks for no event");
    else if (handle && !handle_subscribe(&session->handles, handle, request))
        refuse(session, request, handle, CA_NO_MEMORY, ALLOWANCE_SPENT);
}

static void serve_cancel(struct session *session, const struct ca_message *request)
{
    struct handle *handle = handle_find(&session->handles, request->p1);
    struct subscription ended;
    if (handle && handle_unsubscribe(&session->handles, handle, request->p2, &ended))
        replies_add(session->replies, &(struct ca_message){CA_SUBSCRIBE, ended.type, ended.count,
                                                           .p1 = request->p1, .p2 = request->p2});
    else if (handle)
        refuse(session, request, handle, CA_BAD_SUBSCRIPTION, "there is no such subscription");
}

static void (*const servers[CA_COMMAND_COUNT])(struct session *, const struct ca_message *) = {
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
static size_t serve_request(struct session *session, const uint8_t *bytes, size_t length)
{
    struct ca_message request;
    size_t used = 0;
    enum ca_scan found =
        ca_scan(bytes, length, SESSION_MAX_REQUEST - CA_LARGE_HEADER, &request, &used);
    if (found == CA_NEED_MORE)
        return 0;
    session->service->counts.requests++;
    if (request.command >= CA_COMMAND_COUNT || !servers[request.command])
        hang_up(session, &request, CA_INTERNAL, "there is no such command");
    else if (found == CA_OVERSIZED)
        hang_up(session, &request, CA_TOO_LARGE, "no request needs to be so long");
    else
        servers[request.command](session, &request);
    return used;
}

static bool send_update(struct session *session)
{
    struct subscription *subscription =
        session->events_off ? NULL : update_queue_take(&session->handles.updates);
    if (!subscription)
        return false;
    struct pv *pv = handle_find(&session->handles, subscription->server_id)->pv;
    send_value(session, pv,
               (struct ca_message){CA_SUBSCRIBE, subscription->type, subscription->count,
                                   .p2 = subscription->id});
    pv_await_change(pv, subscription);
    session->service->counts.updates++;
    return true;
}

/* Sends an update or a put's outcome. False if neither is due. */
static bool send_news(struct session *session)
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

enum session_state session_work(struct session *session, const uint8_t *bytes, size_t length,
                                size_t *used)
{
    *used = 0;
    while (!session->over && replies_have_room(session->replies)) {
        size_t served = serve_request(session, bytes + *used, length - *used);
        *used += served;
        if (!session->over && replies_have_room(session->replies) && !send_news(session) && !served)
            return SESSION_IDLE;
    }
    return session->over ? SESSION_OVER : SESSION_BLOCKED;
}

void session_follow_reload(struct session *session)
{
    for (uint32_t slot = 0; slot < session->handles.span; slot++) {
        struct handle *handle = &session->handles.slots[slot];
        if (handle->pv && pv_is_gone(handle->pv)) {
            replies_add(session->replies,
                        &(struct ca_message){CA_DISCONNECT, .p1 = handle->client_id});
            handle_close(&session->handles, handle);
        } else if (handle->pv && handle->writable != pv_is_writable(session->service, handle->pv)) {
            send_rights(session, handle);
        }
    }
}

bool session_has_names(const struct session *session)
{
    return session->handles.count;
}

struct session *session_new(struct service *service, struct replies *replies, const char *peer,
                            struct timer *wake)
{
    struct session *session = NEW(struct session);
    *session = (struct session){service, replies, .allowance = {service, .peer = peer}};
    handles_init(&session->handles, &session->allowance, wake);
    put_queue_init(&session->puts, &session->allowance, wake);
    replies_add(replies, &(struct ca_message){CA_VERSION, .count = CA_MINOR_VERSION});
    return session;
}

void session_free(struct session *session)
{
    put_queue_free(&session->puts);
    handles_free(&session->handles);
    free(session);
}
