/* libevent 2.1's evhttp cannot be handed an accepted socket, so it does its own listening.
 * It has no hook for a new connection either, except that it asks for a bufferevent. */
#include "adapters/http/server.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/listener.h"

enum {
    MAX_HEADER_BYTES = 16 * 1024,
    MAX_BODY_BYTES = 4 * 1024,
    MAX_UNREAD_BYTES = 64 * 1024,
    KEEPALIVE_SECONDS = 60,
};
#define PAUSE_AFTER_FAILURE (100 * MILLISECOND)
#define STALL_TIME SECOND

void http_client_restart_timeout(struct http_client *client)
{
    client->waiting_since = clock_now();
    if (!client->overrun)
        timer_after(client->deadline, client->server->settings->timeout);
}

struct evhttp_request *http_client_finish(struct http_client *client)
{
    struct evhttp_request *request = client->request;
    client->request = NULL;
    evhttp_clear_headers(&client->query);
    client->server->release_request(client);
    http_client_restart_timeout(client);
    return request;
}

static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
    struct http_client *client = context;
    if (evbuffer_get_length(input) > MAX_UNREAD_BYTES) {
        client->overrun = true;
        timer_at(client->deadline, 0);
    }
}

/* evhttp answers what it cannot parse without telling anyone, so watch for its status lines. */
static void on_output(struct evbuffer *output, const struct evbuffer_cb_info *change, void *context)
{
    struct http_client *client = context;
    char line[sizeof "HTTP/1.1 4" - 1];
    if (!client->answering && change->orig_size == 0 &&
        evbuffer_copyout(output, line, sizeof line) == sizeof line && line[sizeof line - 1] >= '4')
        client->server->counts.malformed++;
}

static void on_closed(struct evhttp_connection *connection, void *context)
{
    struct http_client *client = context;
    struct http_server *server = client->server;
    struct evhttp_request *request = http_client_finish(client);
    server->counts.replies_abandoned += request != NULL;
    /* When the peer goes, evhttp detaches an unanswered request, which we must free. */
    if (request && !evhttp_request_get_connection(request))
        evhttp_request_free(request);
    evbuffer_remove_cb(bufferevent_get_input(client->stream), on_input, client);
    evbuffer_remove_cb(bufferevent_get_output(client->stream), on_output, client);
    if (client->caller)
        caller_free(client->caller);
    timer_free(client->deadline);
    TAILQ_REMOVE(&server->clients, client, entry);
    admission_leave(&client->slot);
    free(client);
}

static void on_deadline(void *context)
{
    struct http_client *client = context;
    struct http_counts *counts = &client->server->counts;
    *(client->overrun ? &counts->overruns : &counts->timeouts) += 1;
    evhttp_connection_free(client->connection);
}

static void on_answered(struct evhttp_request *request, void *context)
{
    struct http_client *client = context;
    client->answering = false;
}

static void on_request(struct evhttp_request *request, void *context)
{
    struct http_server *server = context;
    struct evhttp_connection *connection = evhttp_request_get_connection(request);
    struct http_client *client = TAILQ_LAST(&server->clients, http_clients);
    while (client->connection != connection)
        client = TAILQ_PREV(client, http_clients, entry);
    TAILQ_REMOVE(&server->clients, client, entry);
    TAILQ_INSERT_TAIL(&server->clients, client, entry);

    server->counts.requests++;
    client->request = request;
    client->answering = true;
    client->waiting_since = clock_now();
    evhttp_request_set_on_complete_cb(request, on_answered, client);
    /* No deadline is needed while we work, since the engine limits how long operations take. */
    if (!client->overrun)
        timer_at(client->deadline, NEVER);
    server->serve_request(client);
}

static struct eviction_priority eviction_priority_of(const void *context)
{
    const struct http_client *client = context;
    nanos since = client->waiting_since;
    if (!client->answering)
        return (struct eviction_priority){EVICT_IDLE, since};
    if (client->request && !client->listing) /* its reply is still being prepared */
        return (struct eviction_priority){EVICT_LAST, since};
    bool stalled = clock_now() - since > STALL_TIME;
    return (struct eviction_priority){stalled ? EVICT_ABANDONED : EVICT_READING, since};
}

static void evict(void *context)
{
    evhttp_connection_free(((struct http_client *)context)->connection);
}

static bool is_allowed(struct http_client *client)
{
    struct sockaddr_storage address;
    socklen_t length = sizeof address;
    if (getpeername(bufferevent_getfd(client->stream), (struct sockaddr *)&address, &length) < 0)
        return false;
    endpoint_from_address(&client->peer, (struct sockaddr *)&address, length);
    return admission_grants(client->server->admission, &client->peer);
}

static void admit(struct http_client *client)
{
    struct http_server *server = client->server;
    /* By now evhttp has made its connection the argument of the bufferevent's callbacks. */
    void *connection;
    bufferevent_getcb(client->stream, NULL, NULL, NULL, &connection);
    bufferevent_decref(client->stream);
    if (!connection || !is_allowed(client)) {
        if (connection)
            evhttp_connection_free(connection);
        free(client);
        return;
    }
    client->connection = connection;
    client->deadline = timer_new(engine_loop(server->engine), on_deadline, client);
    TAILQ_INIT(&client->query);
    TAILQ_INSERT_TAIL(&server->clients, client, entry);
    admission_enter(server->admission, &client->slot, client, &client->peer);
    socket_tune(bufferevent_getfd(client->stream), KEEPALIVE_SECONDS);
    must(evbuffer_add_cb(bufferevent_get_input(client->stream), on_input, client));
    must(evbuffer_add_cb(bufferevent_get_output(client->stream), on_output, client));
    evhttp_connection_set_closecb(connection, on_closed, client);
    http_client_restart_timeout(client);
}

static void resume_accepting(void *context)
{
    struct http_server *server = context;
    if (evconnlistener_enable(server->listener) == 0)
        return;
    server->accept_failing = true;
    server->counts.accept_failures++;
    timer_after(server->accept_pause, PAUSE_AFTER_FAILURE);
}

/* Runs in the turn of the loop that accepted them, so before any of their bytes is read. */
static void admit_arrivals(evutil_socket_t fd, short what, void *context)
{
    struct http_server *server = context;
    struct http_client *next = TAILQ_FIRST(&server->arriving);
    TAILQ_INIT(&server->arriving);
    for (struct http_client *client; (client = next);) {
        next = TAILQ_NEXT(client, entry);
        admit(client);
    }
    if (server->listener)
        resume_accepting(server);
}

static struct bufferevent *on_arrival(struct event_base *base, void *context)
{
    struct http_server *server = context;
    struct http_client *client = NEW(struct http_client);
    client->server = server;
    client->stream = must(bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE));
    bufferevent_incref(client->stream);
    TAILQ_INSERT_TAIL(&server->arriving, client, entry);
    server->accept_failing = false;
    /* Otherwise evhttp would accept all that wait, and could use up the descriptors first. */
    evconnlistener_disable(server->listener);
    event_active(server->arrival, 0, 0);
    return client->stream;
}

/* libevent gives this callback evhttp's context instead of ours, so the server is looked up. */
static LIST_HEAD(, http_server) servers = LIST_HEAD_INITIALIZER(servers);

static void on_accept_failure(struct evconnlistener *listener, void *evhttp)
{
    struct http_server *server = LIST_FIRST(&servers);
    while (server->listener != listener)
        server = LIST_NEXT(server, entry);
    log_warning_throttled(&server->accept_log, "[%s] cannot accept a connection: %s",
                          server->config->label, strerror(errno));
    server->accept_failing = true;
    server->counts.accept_failures++;
    /* The connection stays in the backlog, so without a pause the loop would spin. */
    evconnlistener_disable(listener);
    timer_after(server->accept_pause, PAUSE_AFTER_FAILURE);
}

static struct evhttp *new_evhttp(struct http_server *server, struct event_base *base)
{
    struct evhttp *evhttp = must(evhttp_new(base));
    evhttp_set_max_headers_size(evhttp, MAX_HEADER_BYTES);
    evhttp_set_max_body_size(evhttp, MAX_BODY_BYTES);
    evhttp_set_allowed_methods(evhttp, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD | EVHTTP_REQ_POST |
                                           EVHTTP_REQ_PUT | EVHTTP_REQ_DELETE | EVHTTP_REQ_PATCH |
                                           EVHTTP_REQ_OPTIONS);
    evhttp_set_bevcb(evhttp, on_arrival, server);
    evhttp_set_gencb(evhttp, on_request, server);
    return evhttp;
}

bool http_server_open(struct http_server *server, struct diag *diag)
{
    struct loop *loop = engine_loop(server->engine);
    const struct endpoint *at = &server->settings->listen;
    TAILQ_INIT(&server->arriving);
    TAILQ_INIT(&server->clients);
    LIST_INSERT_HEAD(&servers, server, entry);
    server->admission = admission_new(&(struct admission_options){
        .label = server->config->label,
        .allow = &server->config->allow,
        .max_clients = &server->settings->max_clients,
        .counts = &server->counts.clients,
        .priority = eviction_priority_of,
        .evict = evict,
    });
    server->arrival = must(event_new(loop->base, -1, 0, admit_arrivals, server));
    server->accept_pause = timer_new(loop, resume_accepting, server);
    server->evhttp = new_evhttp(server, loop->base);
    server->port = port_open(at, section_line(server->config->section, "listen"), diag);
    if (server->port < 0)
        return false;
    server->listener =
        must(evconnlistener_new(loop->base, NULL, NULL, LEV_OPT_CLOSE_ON_EXEC, 0, server->port));
    evconnlistener_set_error_cb(server->listener, on_accept_failure);
    must(evhttp_bind_listener(server->evhttp, server->listener));
    return true;
}

void http_server_close(struct http_server *server)
{
    admit_arrivals(-1, 0, server);
    evhttp_free(server->evhttp); /* with the listener and every connection */
    port_close(server->port);
    admission_free(server->admission);
    event_free(server->arrival);
    timer_free(server->accept_pause);
    timer_free(server->listing_timer);
    LIST_REMOVE(server, entry);
}
