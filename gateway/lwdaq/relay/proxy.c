#include "gateway/lwdaq/relay/proxy.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/admission.h"
#include "gateway/base/buffered_socket.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "proto/bytes.h"

/* After a client has died, its last jobs may still take a second each. */
#define DRAIN_TIMEOUT (2 * SECOND)
enum { INPUT_SIZE = 4 * LWDAQ_MAX_REQUEST, BUFFERED = 65536, ROUNDS_PER_TURN = 16 };

struct client {
    TAILQ_ENTRY(client) entry;
    struct client_slot slot;
    struct proxy *proxy;
    struct timer *timer;
    char name[ENDPOINT_TEXT_SIZE];
    nanos waiting_since; /* NEVER before its first message */
    struct buffered_socket *sock;
    size_t held; /* bytes of `input` that have not been passed on */
    uint8_t input[INPUT_SIZE];
};

/* One client's turn. */
struct session {
    struct client *client; /* NULL between sessions */
    enum {
        SESSION_DIALING,
        SESSION_PASSING,
        SESSION_DRAINING, /* no more requests are taken */
    } state;
    struct buffered_socket *relay;
    nanos active_at; /* when a byte last went either way */
    bool relay_ended, knows_password;
    uint8_t base[4]; /* that a crate points at */
    struct proxy_session_result result;
};

struct proxy_counts {
    uint64_t turns, timeouts, evictions, bad_requests, forbidden, unreachable;
    struct admission_counts clients;
};

static const struct counter counters[] = {
    COUNTER(struct proxy_counts, turns, "Turns that LWDAQ clients had"),
    COUNTER_NAMED("turned_away", struct proxy_counts, clients.refused_full,
                  "Clients closed because of max_clients"),
    COUNTER(struct proxy_counts, timeouts, "Clients closed after client_timeout"),
    COUNTER(struct proxy_counts, evictions, "Clients closed after max_turn"),
    COUNTER(struct proxy_counts, bad_requests, "Clients closed for a malformed message"),
    COUNTER(struct proxy_counts, forbidden, "Clients closed for a message that needs admin"),
    COUNTER(struct proxy_counts, unreachable, "Clients closed because the relay refused"),
    {0},
};

struct proxy {
    const struct relay_config *const *config;
    const struct proxy_events *events;
    void *context;

    /* Copies for the admission, since a reload moves the configuration. */
    char label[MAX_NAME + 8];
    struct cidr_list allow;
    uint32_t max_clients;
    struct admission *admission;

    TAILQ_HEAD(, client) clients;
    struct session session;
    struct dialer *dialer;
    struct link_tracer tracer;
    struct throttle cut_offs; /* a client that is cut off usually comes straight back */
    struct proxy_counts counts;
    struct counter_set counter_set;
};

/* ---- Passing requests and replies ---- */

/* As socket_read, into its input. */
static ssize_t client_read(struct client *client)
{
    ssize_t length =
        socket_read(client->sock, client->input + client->held, INPUT_SIZE - client->held);
    if (length > 0) {
        client->held += (size_t)length;
        socket_acknowledge(client->sock); /* the makers' client has Nagle's algorithm on */
    }
    return length;
}

/* Records which devices the client selects. */
static void note_write(struct session *session, const struct relay_config *config, uint32_t address,
                       uint8_t value)
{
    if (address >= REG_BASE && address < REG_BASE + 4)
        session->base[address - REG_BASE] = value;
    if (address != REG_DEVICE_ADDRESS || value >= DEVICE_ADDRESSES)
        return;
    for (size_t i = 0; i < config->driver_count; i++)
        if (!config->drivers[i]->has_base || config->drivers[i]->base == get_be32(session->base))
            session->result.selected[i][value] = true;
}

/* Why the request may not be passed on, or NULL. */
static const char *refusal(struct session *session, const struct relay_config *config,
                           const struct lwdaq_request *request)
{
    if (request->id == LWDAQ_LOGIN && config->password) {
        size_t length = strnlen((const char *)request->data, request->length);
        session->knows_password =
            length == strlen(config->password) && !memcmp(request->data, config->password, length);
    }
    if (lwdaq_is_administration(request->id) && !config->simulated && !config->admin)
        return "reading or writing the relay's configuration, or restarting it, needs admin = yes";
    /* The relay's configuration holds its password. */
    if (request->id == LWDAQ_CONFIG_READ && config->password && !session->knows_password)
        return "it must log in before it reads the relay's configuration";
    return NULL;
}

/* The relay closes when it gets this far, which shows that it has run all that came before. */
static void drain(struct session *session, nanos now)
{
    socket_write(session->relay, &(uint8_t){LWDAQ_CLOSE}, 1);
    session->state = SESSION_DRAINING;
    session->active_at = now;
}

static void log_cut_off(struct proxy *proxy, const char *cause)
{
    log_warning_throttled(&proxy->cut_offs, "%s: closed the LWDAQ client at %s: %s", proxy->label,
                          proxy->session.client->name, cause);
}

/* After a malformed or forbidden request, the session drains. */
static void forward_requests(struct proxy *proxy, nanos now)
{
    const struct relay_config *config = *proxy->config;
    struct session *session = &proxy->session;
    struct client *client = session->client;
    struct lwdaq_request request;
    enum lwdaq_result result;
    const char *refused = NULL;
    size_t at = 0, used;
    while ((result = lwdaq_decode(client->input + at, client->held - at, &request, &used)) ==
               LWDAQ_OK &&
           !(refused = refusal(session, config, &request))) {
        uint8_t frame[LWDAQ_MAX_REQUEST];
        socket_write(session->relay, frame, lwdaq_encode(&request, frame));
        trace_request(&proxy->tracer, &request);
        if (request.id == LWDAQ_BYTE_WRITE)
            note_write(session, config, request.address & 0xff, request.value);
        session->active_at = now;
        at += used;
    }
    memmove(client->input, client->input + at, client->held -= at);
    if (result == LWDAQ_NEED_MORE)
        return;
    drain(session, now);
    session->result.orderly = result == LWDAQ_CLOSED;
    if (result == LWDAQ_CLOSED)
        return;
    char cause[100];
    ++*(refused ? &proxy->counts.forbidden : &proxy->counts.bad_requests);
    log_cut_off(proxy, refused ? refused
                               : text_format(cause, sizeof cause, "it sent a message with %s",
                                             lwdaq_result_text(result)));
}

static void pass_requests(struct proxy *proxy, nanos now)
{
    struct session *session = &proxy->session;
    struct client *client = session->client;
    if (session->state == SESSION_PASSING)
        forward_requests(proxy, now);
    if (session->state == SESSION_PASSING && socket_unsent(session->relay) < BUFFERED) {
        if (client_read(client) < 0)
            drain(session, now);
        else
            forward_requests(proxy, now);
    }
    socket_flush(session->relay);
    /* After the end, input is read and dropped: closing on unread bytes would lose replies. */
    if (session->state == SESSION_DRAINING)
        socket_read(client->sock, client->input, INPUT_SIZE);
    socket_want_input(client->sock, session->state == SESSION_DRAINING ||
                                        socket_unsent(session->relay) < BUFFERED);
}

static void pass_replies(struct session *session, nanos now)
{
    struct buffered_socket *client = session->client->sock;
    for (int round = 0; round < ROUNDS_PER_TURN && socket_unsent(client) < BUFFERED; round++) {
        uint8_t bytes[BUFFERED];
        ssize_t length = socket_read(session->relay, bytes, sizeof bytes);
        session->relay_ended = length < 0;
        if (length <= 0)
            break;
        session->result.answered = true;
        if (!socket_error(client))
            session->active_at = now;
        socket_write(client, bytes, (size_t)length);
        socket_flush(client);
        socket_acknowledge(session->relay);
    }
    socket_want_input(session->relay, socket_unsent(client) < BUFFERED);
}

static nanos session_deadline(const struct session *session, const struct relay_config *config)
{
    bool died = session->state == SESSION_DRAINING && !session->result.orderly;
    return session->active_at +
           (died ? MIN(config->client_timeout, DRAIN_TIMEOUT) : config->client_timeout);
}

static void end_session(struct proxy *proxy)
{
    struct session *session = &proxy->session;
    dialer_cancel(proxy->dialer);
    if (session->relay)
        trace_line(&proxy->tracer, "close");
    /* A client may have left the relay waiting for a job, behind more bytes than it can take in. */
    if (session->relay_ended)
        socket_free(session->relay);
    else
        socket_reset(session->relay);
    session->result.orderly &= session->relay_ended;
    proxy->events->left(proxy->context, &session->result);
    session->client = NULL;
}

/* ---- Clients that come, wait and go ---- */

static void close_client(void *context)
{
    struct client *client = context;
    struct proxy *proxy = client->proxy;
    if (proxy->session.client == client)
        end_session(proxy);
    TAILQ_REMOVE(&proxy->clients, client, entry);
    admission_leave(&client->slot);
    socket_free(client->sock);
    timer_free(client->timer);
    free(client);
}

static void serve_session(void *context)
{
    struct proxy *proxy = context;
    struct session *session = &proxy->session;
    nanos now = clock_now();
    pass_requests(proxy, now);
    pass_replies(session, now);
    if (session->relay_ended && !socket_unsent(session->client->sock))
        close_client(session->client);
    else
        timer_no_later_than(session->client->timer, session_deadline(session, *proxy->config));
}

static void await_first_message(struct client *client)
{
    struct proxy *proxy = client->proxy;
    struct lwdaq_request request;
    size_t used;
    bool ended = client_read(client) < 0;
    enum lwdaq_result result = lwdaq_decode(client->input, client->held, &request, &used);
    if (result == LWDAQ_OK) {
        client->waiting_since = clock_now();
        timer_at(client->timer, NEVER);
        socket_want_input(client->sock, false);
        proxy->events->waiting(proxy->context);
    } else if (ended || result != LWDAQ_NEED_MORE) {
        proxy->counts.bad_requests += result != LWDAQ_NEED_MORE && result != LWDAQ_CLOSED;
        close_client(client);
    }
}

static void on_client_ready(void *context)
{
    struct client *client = context;
    struct proxy *proxy = client->proxy;
    if (proxy->session.client == client && proxy->session.state != SESSION_DIALING)
        serve_session(proxy);
    else if (client->waiting_since == NEVER)
        await_first_message(client);
}

static void on_client_timeout(void *context)
{
    struct client *client = context;
    struct proxy *proxy = client->proxy;
    if (proxy->session.client == client) {
        nanos deadline = session_deadline(&proxy->session, *proxy->config);
        if (clock_now() < deadline) {
            timer_at(client->timer, deadline);
            return;
        }
        log_cut_off(proxy, "neither it nor the relay sent anything in time");
    }
    proxy->counts.timeouts++;
    close_client(client);
}

static void on_dialed(void *context, int fd, const char *cause)
{
    struct proxy *proxy = context;
    if (fd < 0) {
        proxy->counts.unreachable++;
        close_client(proxy->session.client);
        return;
    }
    text_format(proxy->tracer.label, sizeof proxy->tracer.label, "%s: the client at %s",
                (*proxy->config)->name, proxy->session.client->name);
    proxy->session.state = SESSION_PASSING;
    proxy->session.relay = socket_new(proxy->tracer.shared->loop, fd, serve_session, proxy);
    proxy->session.active_at = clock_now();
    trace_line(&proxy->tracer, "open");
    serve_session(proxy);
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct proxy *proxy = context;
    struct loop *loop = proxy->tracer.shared->loop;
    struct client *client = NEW(struct client);
    client->proxy = proxy;
    client->waiting_since = NEVER;
    text_format(client->name, sizeof client->name, "%s", peer->text);
    client->sock = socket_new(loop, fd, on_client_ready, client);
    client->timer = timer_new(loop, on_client_timeout, client);
    timer_after(client->timer, (*proxy->config)->client_timeout);
    TAILQ_INSERT_TAIL(&proxy->clients, client, entry);
    admission_enter(proxy->admission, &client->slot, client, peer);
}

static struct client *longest_waiting(const struct proxy *proxy)
{
    struct client *client, *best = NULL;
    TAILQ_FOREACH (client, &proxy->clients, entry)
        if (client != proxy->session.client &&
            client->waiting_since < (best ? best->waiting_since : NEVER))
            best = client;
    return best;
}

nanos proxy_waiting_since(const struct proxy *proxy)
{
    const struct client *client = proxy ? longest_waiting(proxy) : NULL;
    return client ? client->waiting_since : NEVER;
}

void proxy_admit(struct proxy *proxy, uint32_t base)
{
    proxy->counts.turns++;
    proxy->session = (struct session){.client = longest_waiting(proxy)};
    put_be32(proxy->session.base, base);
    dialer_start(proxy->dialer, *proxy->config);
}

const char *proxy_client_name(const struct proxy *proxy)
{
    return proxy->session.client->name;
}

void proxy_evict(struct proxy *proxy, const char *cause)
{
    proxy->counts.evictions++;
    log_cut_off(proxy, cause);
    close_client(proxy->session.client);
}

struct proxy *proxy_open(struct link_context *shared, const struct relay_config *const *config,
                         const struct proxy_events *events, void *context, struct diag *diag)
{
    struct proxy *proxy = NEW(struct proxy);
    *proxy = (struct proxy){.config = config,
                            .events = events,
                            .context = context,
                            .allow = (*config)->allow,
                            .max_clients = (*config)->max_clients,
                            .dialer = dialer_new(shared, on_dialed, proxy),
                            .tracer.shared = shared};
    text_format(proxy->label, sizeof proxy->label, "driver %s", (*config)->name);
    TAILQ_INIT(&proxy->clients);
    counters_add(&shared->loop->counters, &proxy->counter_set, "sharing", (*config)->name, counters,
                 &proxy->counts);
    proxy->admission = admission_new(&(struct admission_options){.label = proxy->label,
                                                                 .allow = &proxy->allow,
                                                                 .max_clients = &proxy->max_clients,
                                                                 .counts = &proxy->counts.clients,
                                                                 .evict = close_client});
    struct admission_port port = {.at = &(*config)->listen,
                                  .line = (*config)->listen_line,
                                  .admitted = on_admitted,
                                  .context = proxy};
    if (admission_listen(proxy->admission, shared->loop, &port, diag))
        return proxy;
    proxy_close(proxy);
    return NULL;
}

void proxy_close(struct proxy *proxy)
{
    if (!proxy)
        return;
    admission_free(proxy->admission);
    counters_remove(&proxy->counter_set);
    dialer_free(proxy->dialer);
    free(proxy);
}
