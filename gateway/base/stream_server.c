#include "gateway/base/stream_server.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

#define REOPEN_PERIOD (500 * MILLISECOND)
#define LOOKS_ABANDONED (30 * SECOND)

struct server_counts {
    struct stream_counts streams;
    uint64_t evicted, timed_out, serial_faults;
};

/* `streams` comes first, so that its offsets hold in both structs. */
static const struct counter counters[] = {
    COUNTER(struct stream_counts, requests, "Well-formed requests"),
    COUNTER(struct stream_counts, refused, "Requests that were refused"),
    COUNTER(struct stream_counts, damaged, "Damaged frames and runs of noise"),
    COUNTER(struct server_counts, evicted, "Clients closed to make room at `max_clients`"),
    COUNTER(struct server_counts, timed_out, "Clients closed after `idle_timeout`"),
    COUNTER(struct server_counts, serial_faults, "Times that the serial device was lost"),
    {0},
};

struct client {
    TAILQ_ENTRY(client) entry;
    struct stream_server *server;
    int fd;
    struct endpoint peer;
    struct stream *stream;
    struct timer *idle;
};

struct stream_server {
    struct stream_server_plan plan;
    struct loop *loop;
    struct listener *listener;
    TAILQ_HEAD(, client) clients; /* oldest first */
    uint32_t client_count;
    struct {
        int fd;
        struct stream *stream; /* NULL while closed */
        int error;             /* why it is closed */
        struct timer *reopen;
    } line;
    struct server_counts counts;
    struct counter_set counter_set;
};

static void drop_client(struct stream_server *server, struct client *client)
{
    TAILQ_REMOVE(&server->clients, client, entry);
    server->client_count--;
    stream_free(client->stream);
    timer_free(client->idle);
    close(client->fd);
    free(client);
}

static void on_client_ended(void *context, int error)
{
    struct client *client = context;
    drop_client(client->server, client);
}

static void watch_idleness(void *context)
{
    struct client *client = context;
    struct stream_server *server = client->server;
    nanos timeout = server->plan.settings->idle_timeout, since = stream_idle_since(client->stream);
    if (timeout == NEVER)
        return;
    if (clock_now() - since < timeout) {
        timer_at(client->idle, since + timeout);
        return;
    }
    server->counts.timed_out++;
    drop_client(server, client);
}

/* Connections that never ask, such as a port scan's, go before a master that is polling. */
static struct client *least_missed(const struct stream_server *server)
{
    struct client *idlest = TAILQ_FIRST(&server->clients), *mute = NULL, *client;
    TAILQ_FOREACH (client, &server->clients, entry) {
        if (stream_idle_since(client->stream) < stream_idle_since(idlest->stream))
            idlest = client;
        if (!mute && !stream_has_asked(client->stream))
            mute = client;
    }
    bool abandoned = clock_now() - stream_idle_since(idlest->stream) > LOOKS_ABANDONED;
    return mute && !abandoned ? mute : idlest;
}

static void make_room(struct stream_server *server)
{
    struct client *client = least_missed(server);
    if (server->counts.evicted++ == 0)
        log_warning("%s: `max_clients` is reached, so %s was closed for a new client; more are "
                    "only counted",
                    server->plan.label, client->peer.text);
    drop_client(server, client);
}

static void on_accepted(void *context, int fd, const struct endpoint *peer)
{
    struct stream_server *server = context;
    if (server->client_count >= server->plan.settings->max_clients)
        make_room(server);
    struct client *client = NEW(struct client);
    *client = (struct client){.server = server, .fd = fd, .peer = *peer};
    struct stream_plan plan = {
        fd,    true, client->peer.text, &server->plan.tcp, &server->counts.streams, on_client_ended,
        client};
    client->stream = stream_new(server->loop, &plan);
    client->idle = timer_new(server->loop, watch_idleness, client);
    TAILQ_INSERT_TAIL(&server->clients, client, entry);
    server->client_count++;
    watch_idleness(client);
}

static void close_line(struct stream_server *server)
{
    if (!server->line.stream)
        return;
    stream_free(server->line.stream);
    serial_close(server->line.fd);
    server->line.stream = NULL;
}

static void on_line_failed(void *context, int error)
{
    struct stream_server *server = context;
    server->counts.serial_faults += server->line.error == 0;
    if (!server->line.error || serial_explain(error) != serial_explain(server->line.error))
        log_warning("%s: cannot use %s: %s", server->plan.label, server->plan.settings->serial.path,
                    serial_explain(error));
    server->line.error = error;
    close_line(server);
    timer_after(server->line.reopen, REOPEN_PERIOD);
}

static void open_line(void *context)
{
    struct stream_server *server = context;
    const struct serial_settings *serial = &server->plan.settings->serial;
    int fd = serial_open(serial);
    if (fd < 0) {
        on_line_failed(server, errno);
        return;
    }
    if (server->line.error)
        log_info("%s: %s is back", server->plan.label, serial->path);
    struct stream_plan plan = {
        fd,    false, serial->path, &server->plan.serial, &server->counts.streams, on_line_failed,
        server};
    server->line.fd = fd;
    server->line.error = 0;
    server->line.stream = stream_new(server->loop, &plan);
}

struct stream_server *stream_server_open(struct loop *loop, const struct stream_server_plan *plan,
                                         struct diag *diag)
{
    const struct stream_settings *settings = plan->settings;
    struct stream_server *server = NEW(struct stream_server);
    server->plan = *plan;
    server->loop = loop;
    TAILQ_INIT(&server->clients);
    struct listener_plan at = {&settings->listen, plan->allow, plan->line, on_accepted, server};
    if (settings->listen.length && !(server->listener = listener_open(loop, &at, diag))) {
        free(server);
        return NULL;
    }
    if (settings->serial.path) {
        server->line.reopen = timer_new(loop, open_line, server);
        open_line(server);
    }
    counters_add(&loop->counters, &server->counter_set, plan->group, plan->label, counters,
                 &server->counts);
    return server;
}

void stream_server_close(struct stream_server *server)
{
    for (struct client *client = TAILQ_FIRST(&server->clients), *next; client; client = next) {
        next = TAILQ_NEXT(client, entry);
        drop_client(server, client);
    }
    listener_close(server->listener);
    close_line(server);
    timer_free(server->line.reopen);
    counters_remove(&server->counter_set);
    free(server);
}

bool stream_server_health(const struct stream_server *server, char *text, size_t size)
{
    const struct stream_settings *settings = server->plan.settings;
    text_format(text, size, "%" PRIu64 " requests", server->counts.streams.requests);
    if (server->listener)
        text_append(text, size, ", %u of %u clients on %s", server->client_count,
                    settings->max_clients, settings->listen.text);
    if (settings->serial.path)
        text_append(text, size, ", %s: %s", settings->serial.path,
                    server->line.error ? serial_explain(server->line.error) : "open");
    return !server->line.error;
}
