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
    struct admission_counts clients;
    uint64_t timed_out, serial_faults;
};

/* `streams` comes first, so that its offsets hold in both structs. */
static const struct counter counters[] = {
    COUNTER(struct stream_counts, requests, "Well-formed requests"),
    COUNTER(struct stream_counts, refused, "Requests that were refused"),
    COUNTER(struct stream_counts, damaged, "Damaged frames and runs of noise"),
    COUNTER_NAMED("evicted", struct server_counts, clients.evicted,
                  "Clients closed to make room for a new one"),
    COUNTER(struct server_counts, timed_out, "Clients closed after `idle_timeout`"),
    COUNTER(struct server_counts, serial_faults, "Times that the serial device was lost"),
    {0},
};

struct client {
    struct client_slot slot;
    struct stream_server *server;
    int fd;
    struct stream *stream;
    struct timer *idle;
};

struct stream_server {
    struct stream_server_options options;
    struct loop *loop;
    struct admission *admission; /* NULL without `listen` */
    struct {
        int fd;
        struct stream *stream; /* NULL while closed */
        int error;             /* why it is closed */
        struct timer *reopen;
    } line;
    struct server_counts counts;
    struct counter_set counter_set;
};

static void drop_client(void *context)
{
    struct client *client = context;
    admission_leave(&client->slot);
    stream_free(client->stream);
    timer_free(client->idle);
    close(client->fd);
    free(client);
}

static void on_client_ended(void *context, int error)
{
    drop_client(context);
}

static void watch_idleness(void *context)
{
    struct client *client = context;
    struct stream_server *server = client->server;
    nanos timeout = server->options.settings->idle_timeout,
          since = stream_idle_since(client->stream);
    if (timeout == NEVER)
        return;
    if (clock_now() - since < timeout) {
        timer_at(client->idle, since + timeout);
        return;
    }
    server->counts.timed_out++;
    drop_client(client);
}

static struct eviction_priority eviction_priority_of(const void *context)
{
    const struct client *client = context;
    nanos since = stream_idle_since(client->stream);
    if (clock_now() - since > LOOKS_ABANDONED)
        return (struct eviction_priority){EVICT_ABANDONED, since};
    return (struct eviction_priority){stream_has_asked(client->stream) ? EVICT_IDLE : EVICT_SILENT,
                                      since};
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct stream_server *server = context;
    struct client *client = NEW(struct client);
    *client = (struct client){.server = server, .fd = fd};
    admission_enter(server->admission, &client->slot, client, peer);
    struct stream_options options = {fd,
                                     true,
                                     client->slot.peer.text,
                                     &server->options.tcp,
                                     &server->counts.streams,
                                     on_client_ended,
                                     client};
    client->stream = stream_new(server->loop, &options);
    client->idle = timer_new(server->loop, watch_idleness, client);
    watch_idleness(client);
}

static bool open_port(struct stream_server *server, struct diag *diag)
{
    const struct stream_server_options *options = &server->options;
    server->admission = admission_new(&(struct admission_options){
        .label = options->label,
        .allow = options->allow,
        .max_clients = &options->settings->max_clients,
        .counts = &server->counts.clients,
        .priority = eviction_priority_of,
        .evict = drop_client,
    });
    struct admission_port port = {.at = &options->settings->listen,
                                  .line = options->line,
                                  .admitted = on_admitted,
                                  .context = server};
    return admission_listen(server->admission, server->loop, &port, diag);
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
        log_warning("%s: cannot use %s: %s", server->options.label,
                    server->options.settings->serial.path, serial_explain(error));
    server->line.error = error;
    close_line(server);
    timer_after(server->line.reopen, REOPEN_PERIOD);
}

static void open_line(void *context)
{
    struct stream_server *server = context;
    const struct serial_settings *serial = &server->options.settings->serial;
    int fd = serial_open(serial);
    if (fd < 0) {
        on_line_failed(server, errno);
        return;
    }
    if (server->line.error)
        log_info("%s: %s is back", server->options.label, serial->path);
    struct stream_options options = {fd,
                                     false,
                                     serial->path,
                                     &server->options.serial,
                                     &server->counts.streams,
                                     on_line_failed,
                                     server};
    server->line.fd = fd;
    server->line.error = 0;
    server->line.stream = stream_new(server->loop, &options);
}

struct stream_server *stream_server_open(struct loop *loop,
                                         const struct stream_server_options *options,
                                         struct diag *diag)
{
    const struct stream_settings *settings = options->settings;
    struct stream_server *server = NEW(struct stream_server);
    server->options = *options;
    server->loop = loop;
    if (settings->listen.length && !open_port(server, diag)) {
        stream_server_close(server);
        return NULL;
    }
    if (settings->serial.path) {
        server->line.reopen = timer_new(loop, open_line, server);
        open_line(server);
    }
    counters_add(&loop->counters, &server->counter_set, options->group, options->label, counters,
                 &server->counts);
    return server;
}

void stream_server_close(struct stream_server *server)
{
    admission_free(server->admission);
    close_line(server);
    timer_free(server->line.reopen);
    counters_remove(&server->counter_set);
    free(server);
}

bool stream_server_health(const struct stream_server *server, char *text, size_t size)
{
    const struct stream_settings *settings = server->options.settings;
    text_format(text, size, "%" PRIu64 " requests", server->counts.streams.requests);
    if (server->admission)
        text_append(text, size, ", %u of %u clients on %s", admission_count(server->admission),
                    settings->max_clients, settings->listen.text);
    if (settings->serial.path)
        text_append(text, size, ", %s: %s", settings->serial.path,
                    server->line.error ? serial_explain(server->line.error) : "open");
    return !server->line.error;
}
