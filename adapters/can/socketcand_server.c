#include "adapters/can/socketcand_server.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/can/settings.h"
#include "gateway/base/admission.h"
#include "gateway/base/text.h"
#include "proto/socketcand.h"

/* Limits on the bytes that wait for one client. Beyond the first we stop reading its requests, and
 * beyond the second it loses frames. The room between them is for replies to its earlier requests.
 */
enum { PAUSE_BACKLOG = 64 * 1024, MAX_BACKLOG = 256 * 1024, KERNEL_BACKLOG = 128 * 1024 };

#define GREETING_TIME (10 * SECOND)
/* python-can expects the last "< ok >" to come alone in one read. */
#define QUIET_TIME (200 * MILLISECOND)
#define MAX_PAUSE (2 * SECOND)
#define CLOSE_DELAY (2 * CAN_REPLY_TIME)

enum stage { GREETED, OPENED, QUIET, LISTENING };

struct client {
    LIST_ENTRY(client) entry;
    struct client_slot slot;
    struct socketcand_server *bus;
    struct bufferevent *stream;
    struct timer *timer; /* ends the quiet time; at any other stage, the connection */
    enum stage stage;
    bool paused, closing;
};

struct socketcand_counts {
    uint64_t frames_received, frames_sent, frames_dropped, frames_ignored, bad_commands,
        clients_timed_out;
    struct admission_counts clients;
};

#define BUS_COUNTER(field, text) COUNTER(struct socketcand_counts, field, text)
static const struct counter counters[] = {
    BUS_COUNTER(frames_received, "Frames from clients"),
    BUS_COUNTER(frames_sent, "Frames from the gateway"),
    BUS_COUNTER(frames_dropped, "Frames that came too late, or that a slow client had no room for"),
    BUS_COUNTER(frames_ignored, "Remote frames"),
    BUS_COUNTER(bad_commands, "Commands that were malformed, unknown or out of turn"),
    COUNTER_NAMED("clients_refused", struct socketcand_counts, clients.refused_full,
                  "Connections closed because of `max_clients`"),
    BUS_COUNTER(clients_timed_out, "Clients that opened no bus, or sent without reading"),
    {0},
};

struct socketcand_server {
    struct can_transport transport;
    struct can_transport_callbacks callbacks;
    struct loop *loop;
    struct admission *admission;
    LIST_HEAD(, client) clients;
    struct socketcand_counts counts;
    struct counter_set counter_set;
};

static size_t backlog(const struct client *client)
{
    return evbuffer_get_length(bufferevent_get_output(client->stream));
}

static void client_free(void *context)
{
    struct client *client = context;
    LIST_REMOVE(client, entry);
    admission_leave(&client->slot);
    timer_free(client->timer);
    bufferevent_free(client->stream);
    free(client);
}

static void send_text(struct client *client, const char *text)
{
    bufferevent_write(client->stream, text, strlen(text));
}

static void refuse(struct client *client, const char *error)
{
    client->bus->counts.bad_commands++;
    send_text(client, error);
}

static void end_quiet(struct client *client)
{
    if (client->stage != QUIET)
        return;
    client->stage = LISTENING;
    timer_at(client->timer, NEVER);
    bufferevent_enable(client->stream, EV_WRITE);
}

/* Stops reading, and closes once the last replies have had time to go out. */
static void close_soon(struct client *client)
{
    end_quiet(client);
    client->closing = true;
    bufferevent_disable(client->stream, EV_READ);
    timer_after(client->timer, CLOSE_DELAY);
}

static void broadcast(struct socketcand_server *bus, const struct can_message *message,
                      const struct client *sender)
{
    char text[SOCKETCAND_LONGEST];
    size_t length = 0;
    struct client *client;
    LIST_FOREACH (client, &bus->clients, entry) {
        if (client == sender || client->stage < QUIET)
            continue;
        if (!length)
            length = socketcand_encode_frame(text, message, clock_unix() / MICROSECOND);
        if (backlog(client) + length > MAX_BACKLOG)
            bus->counts.frames_dropped++;
        else
            bufferevent_write(client->stream, text, length);
    }
}

static void open_bus(struct client *client, const char *name)
{
    if (strcmp(name, SOCKETCAND_BUS) != 0) {
        refuse(client, "< error no such bus; open " SOCKETCAND_BUS " >");
        close_soon(client);
        return;
    }
    client->stage = OPENED;
    timer_at(client->timer, NEVER);
    send_text(client, "< ok >");
}

static void enter_raw_mode(struct client *client)
{
    static const char ok[] = "< ok >";
    ssize_t sent = 0;
    /* A client that sent its commands without waiting for answers needs no quiet time. */
    if (client->stage == OPENED && backlog(client) == 0)
        sent = send(bufferevent_getfd(client->stream), ok, strlen(ok), MSG_NOSIGNAL);
    if (sent < (ssize_t)strlen(ok)) {
        send_text(client, sent > 0 ? ok + sent : ok);
        client->stage = LISTENING;
        return;
    }
    client->stage = QUIET;
    bufferevent_disable(client->stream, EV_WRITE);
    timer_after(client->timer, QUIET_TIME);
}

static void handle_command(struct client *client, const struct socketcand_element *element)
{
    struct socketcand_server *bus = client->bus;
    end_quiet(client);
    if (element->kind == SOCKETCAND_GARBAGE) {
        refuse(client, "< error not a command; put each between angle brackets >");
        close_soon(client);
    } else if (element->kind == SOCKETCAND_ECHO) {
        send_text(client, "< echo >");
    } else if (client->stage == GREETED && element->kind == SOCKETCAND_OPEN) {
        open_bus(client, element->text);
    } else if (client->stage == GREETED) {
        refuse(client, "< error no bus is open; open " SOCKETCAND_BUS " first >");
    } else if (element->kind == SOCKETCAND_RAWMODE) {
        enter_raw_mode(client);
    } else if (element->kind == SOCKETCAND_SEND) {
        bus->counts.frames_received++;
        broadcast(bus, &element->message, client);
        bus->callbacks.received(bus->callbacks.context, &element->message, clock_now());
    } else if (element->kind == SOCKETCAND_REMOTE) {
        bus->counts.frames_ignored++;
    } else if (element->kind == SOCKETCAND_BAD_FRAME) {
        refuse(client, "< error bad frame; give an id, a length up to 8 and that many bytes >");
    } else {
        refuse(client, "< error unknown command; this server has rawmode, send and echo >");
    }
}

static void on_input(struct bufferevent *stream, void *context)
{
    struct client *client = context;
    struct evbuffer *input = bufferevent_get_input(stream);
    size_t length = evbuffer_get_length(input), done = 0;
    const char *text = (const char *)evbuffer_pullup(input, -1);
    while (done < length && !client->closing) {
        if (backlog(client) > PAUSE_BACKLOG) {
            end_quiet(client);
            client->paused = true;
            bufferevent_disable(stream, EV_READ);
            timer_after(client->timer, MAX_PAUSE);
            break;
        }
        struct socketcand_element element;
        done += socketcand_decode(text + done, length - done, &element);
        if (element.kind == SOCKETCAND_NEED_MORE)
            break;
        handle_command(client, &element);
    }
    evbuffer_drain(input, done);
}

static void on_drained(struct bufferevent *stream, void *context)
{
    struct client *client = context;
    if (!client->paused)
        return;
    client->paused = false;
    timer_at(client->timer, client->stage == GREETED ? clock_now() + GREETING_TIME : NEVER);
    if (bufferevent_enable(stream, EV_READ) != 0)
        close_soon(client);
    on_input(stream, client);
}

static void on_stream_end(struct bufferevent *stream, short what, void *context)
{
    struct client *client = context;
    if (what == (BEV_EVENT_EOF | BEV_EVENT_READING) && client->stage >= QUIET)
        close_soon(client);
    else
        client_free(client);
}

static void on_timer(void *context)
{
    struct client *client = context;
    if (client->stage == QUIET) {
        end_quiet(client);
        return;
    }
    client->bus->counts.clients_timed_out += !client->closing;
    client_free(client);
}

/* A client that only listens does not count as idle. */
static struct eviction_priority eviction_priority_of(const void *context)
{
    const struct client *client = context;
    return (struct eviction_priority){client->closing ? EVICT_ABANDONED : EVICT_LAST, 0};
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct socketcand_server *bus = context;
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){KERNEL_BACKLOG}, sizeof(int));
    struct client *client = NEW(struct client);
    client->bus = bus;
    client->timer = timer_new(bus->loop, on_timer, client);
    client->stream = must(bufferevent_socket_new(bus->loop->base, fd, BEV_OPT_CLOSE_ON_FREE));
    LIST_INSERT_HEAD(&bus->clients, client, entry);
    admission_enter(bus->admission, &client->slot, client, peer);
    bufferevent_setcb(client->stream, on_input, on_drained, on_stream_end, client);
    bufferevent_enable(client->stream, EV_READ);
    timer_after(client->timer, GREETING_TIME);
    send_text(client, "< hi >");
}

static bool try_send(struct can_transport *transport, const struct can_message *message)
{
    struct socketcand_server *bus = (struct socketcand_server *)transport;
    bus->counts.frames_sent++;
    broadcast(bus, message, NULL);
    return true;
}

static void send_frame(struct can_transport *transport, const struct can_message *message,
                       enum can_priority priority, nanos deadline)
{
    if (clock_now() > deadline)
        ((struct socketcand_server *)transport)->counts.frames_dropped++;
    else
        try_send(transport, message);
}

static bool health(const struct can_transport *transport, char *text, size_t size)
{
    uint32_t count = admission_count(((const struct socketcand_server *)transport)->admission);
    text_append(text, size, "socketcand on %s, %u client%s", transport->name, count,
                count == 1 ? "" : "s");
    return true;
}

static void close_bus(struct can_transport *transport)
{
    struct socketcand_server *bus = (struct socketcand_server *)transport;
    admission_free(bus->admission);
    counters_remove(&bus->counter_set);
    free(bus);
}

struct can_transport *socketcand_server_open(struct loop *loop,
                                             const struct adapter_config *section,
                                             struct can_transport_callbacks callbacks,
                                             struct diag *diag)
{
    static const struct can_transport_ops ops = {send_frame, try_send, health, close_bus};
    const struct can_settings *settings = section->settings;
    struct socketcand_server *bus = NEW(struct socketcand_server);
    *bus = (struct socketcand_server){
        .transport = {&ops, settings->socketcand.text,
                      settings->bitrate ? settings->bitrate : CAN_ASSUMED_BITRATE},
        .callbacks = callbacks,
        .loop = loop,
    };
    bus->admission = admission_new(&(struct admission_options){
        .label = section->label,
        .allow = &section->allow,
        .max_clients = &settings->max_clients,
        .counts = &bus->counts.clients,
        .priority = eviction_priority_of,
        .evict = client_free,
    });
    struct admission_port port = {
        .at = &settings->socketcand,
        .line = section_line(section->section, "socketcand"),
        .admitted = on_admitted,
        .context = bus,
        .when_full = "< error too many clients; close one, or raise max_clients >",
    };
    if (!admission_listen(bus->admission, loop, &port, diag)) {
        close_bus(&bus->transport);
        return NULL;
    }
    counters_add(&loop->counters, &bus->counter_set, "socketcand", section->label, counters,
                 &bus->counts);
    return &bus->transport;
}
