#include "adapters/can/builtin_bus.h"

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
 * beyond the second it loses frames. The room between them is for replies that it is still owed. */
enum { PAUSE_BACKLOG = 64 * 1024, MAX_BACKLOG = 256 * 1024, KERNEL_BACKLOG = 128 * 1024 };

#define GREETING_TIME (10 * SECOND)
/* python-can expects the last "< ok >" to come alone in one read. */
#define QUIET_TIME (200 * MILLISECOND)
#define MAX_PAUSE (2 * SECOND)
#define FAREWELL_TIME (2 * REPLY_TIME)

enum stage { GREETED, OPENED, QUIET, LISTENING };

struct client {
    LIST_ENTRY(client) entry;
    struct client_slot slot;
    struct builtin_bus *bus;
    struct bufferevent *stream;
    struct timer *timer; /* ends the quiet time; at any other stage, the connection */
    enum stage stage;
    bool paused, leaving;
};

struct builtin_counts {
    uint64_t frames_received, frames_sent, frames_dropped, frames_ignored, bad_commands,
        clients_timed_out;
    struct admission_counts clients;
};

#define BUS_COUNTER(field, text) COUNTER(struct builtin_counts, field, text)
static const struct counter counters[] = {
    BUS_COUNTER(frames_received, "Frames from clients"),
    BUS_COUNTER(frames_sent, "Frames from the gateway"),
    BUS_COUNTER(frames_dropped, "Frames that came too late, or that a slow client had no room for"),
    BUS_COUNTER(frames_ignored, "Remote frames"),
    BUS_COUNTER(bad_commands, "Commands that were malformed, unknown or out of turn"),
    COUNTER_NAMED("clients_refused", struct builtin_counts, clients.refused_full,
                  "Connections closed because of `max_clients`"),
    BUS_COUNTER(clients_timed_out, "Clients that opened no bus, or sent without reading"),
    {0},
};

struct builtin_bus {
    struct transport transport;
    struct transport_owner owner;
    struct loop *loop;
    struct admission *admission;
    LIST_HEAD(, client) clients;
    struct builtin_counts counts;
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

static void say(struct client *client, const char *text)
{
    bufferevent_write(client->stream, text, strlen(text));
}

static void refuse(struct client *client, const char *error)
{
    client->bus->counts.bad_commands++;
    say(client, error);
}

static void end_quiet(struct client *client)
{
    if (client->stage != QUIET)
        return;
    client->stage = LISTENING;
    timer_at(client->timer, NEVER);
    bufferevent_enable(client->stream, EV_WRITE);
}

/* Stops reading, and closes once what is owed has had time to go out. */
static void let_go(struct client *client)
{
    end_quiet(client);
    client->leaving = true;
    bufferevent_disable(client->stream, EV_READ);
    timer_after(client->timer, FAREWELL_TIME);
}

static void deliver(struct builtin_bus *bus, const struct can_message *message,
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
        let_go(client);
        return;
    }
    client->stage = OPENED;
    timer_at(client->timer, NEVER);
    say(client, "< ok >");
}

static void enter_raw_mode(struct client *client)
{
    static const char ok[] = "< ok >";
    ssize_t sent = 0;
    /* A client that sent its commands without waiting for answers needs no quiet time. */
    if (client->stage == OPENED && backlog(client) == 0)
        sent = send(bufferevent_getfd(client->stream), ok, strlen(ok), MSG_NOSIGNAL);
    if (sent < (ssize_t)strlen(ok)) {
        say(client, sent > 0 ? ok + sent : ok);
        client->stage = LISTENING;
        return;
    }
    client->stage = QUIET;
    bufferevent_disable(client->stream, EV_WRITE);
    timer_after(client->timer, QUIET_TIME);
}

static void obey(struct client *client, const struct socketcand_element *element)
{
    struct builtin_bus *bus = client->bus;
    end_quiet(client);
    if (element->kind == SOCKETCAND_GARBAGE) {
        refuse(client, "< error not a command; put each between angle brackets >");
        let_go(client);
    } else if (element->kind == SOCKETCAND_ECHO) {
        say(client, "< echo >");
    } else if (client->stage == GREETED && element->kind == SOCKETCAND_OPEN) {
        open_bus(client, element->text);
    } else if (client->stage == GREETED) {
        refuse(client, "< error no bus is open; open " SOCKETCAND_BUS " first >");
    } else if (element->kind == SOCKETCAND_RAWMODE) {
        enter_raw_mode(client);
    } else if (element->kind == SOCKETCAND_SEND) {
        bus->counts.frames_received++;
        deliver(bus, &element->message, client);
        bus->owner.received(bus->owner.context, &element->message, clock_now());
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
    while (done < length && !client->leaving) {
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
        obey(client, &element);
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
        let_go(client);
    on_input(stream, client);
}

static void on_stream_end(struct bufferevent *stream, short what, void *context)
{
    struct client *client = context;
    if (what == (BEV_EVENT_EOF | BEV_EVENT_READING) && client->stage >= QUIET)
        let_go(client);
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
    client->bus->counts.clients_timed_out += !client->leaving;
    client_free(client);
}

/* A client that only listens is as much at work as any other. */
static struct eviction_priority eviction_priority_of(const void *context)
{
    const struct client *client = context;
    return (struct eviction_priority){client->leaving ? EVICT_ABANDONED : EVICT_LAST, 0};
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct builtin_bus *bus = context;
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
    say(client, "< hi >");
}

static bool offer(struct transport *transport, const struct can_message *message)
{
    struct builtin_bus *bus = (struct builtin_bus *)transport;
    bus->counts.frames_sent++;
    deliver(bus, message, NULL);
    return true;
}

static void send_by(struct transport *transport, const struct can_message *message, enum lane lane,
                    nanos deadline)
{
    if (clock_now() > deadline)
        ((struct builtin_bus *)transport)->counts.frames_dropped++;
    else
        offer(transport, message);
}

static bool health(const struct transport *transport, char *text, size_t size)
{
    uint32_t count = admission_count(((const struct builtin_bus *)transport)->admission);
    text_append(text, size, "socketcand on %s, %u client%s", transport->name, count,
                count == 1 ? "" : "s");
    return true;
}

static void close_bus(struct transport *transport)
{
    struct builtin_bus *bus = (struct builtin_bus *)transport;
    admission_free(bus->admission);
    counters_remove(&bus->counter_set);
    free(bus);
}

struct transport *builtin_bus_open(struct loop *loop, const struct adapter_config *section,
                                   struct transport_owner owner, struct diag *diag)
{
    static const struct transport_ops ops = {send_by, offer, health, close_bus};
    const struct can_settings *settings = section->settings;
    struct builtin_bus *bus = NEW(struct builtin_bus);
    *bus = (struct builtin_bus){
        .transport = {&ops, settings->socketcand.text,
                      settings->bitrate ? settings->bitrate : ASSUMED_BITRATE},
        .owner = owner,
        .loop = loop,
    };
    bus->admission = admission_new(&(struct admission_plan){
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
