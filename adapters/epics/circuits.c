#include <errno.h>
#include <event2/event.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/epics/server.h"
#include "adapters/epics/session.h"
#include "gateway/base/log.h"

enum {
    /* Keep the socket buffer small, since an update in it cannot be replaced by a newer one. */
    UNSENT_IN_KERNEL = 128 << 10,
    /* Messages about a reload are queued even without room. A client that has left this much
     * unread is closed. */
    MAX_UNREAD = 4 << 20,
};

struct circuit {
    TAILQ_ENTRY(circuit) entry;
    struct epics_circuits *circuits;
    struct client_slot slot;
    int fd;
    nanos connected;
    struct event *readable, *writable;
    struct timer *wake;
    struct reply_queue *replies;
    struct epics_session *session;
    size_t input_length;
    uint8_t input[EPICS_MAX_REQUEST];
};

struct epics_circuits {
    struct epics_server *server;
    struct endpoint at;
    struct admission *admission;
    TAILQ_HEAD(, circuit) all;
};

static void close_circuit(void *context)
{
    struct circuit *circuit = context;
    TAILQ_REMOVE(&circuit->circuits->all, circuit, entry);
    admission_leave(&circuit->slot);
    epics_session_free(circuit->session);
    replies_free(circuit->replies);
    timer_free(circuit->wake);
    event_free(circuit->readable);
    event_free(circuit->writable);
    close(circuit->fd);
    free(circuit);
}

static void watch_event(struct event *event, bool wanted)
{
    if (wanted && !event_pending(event, EV_READ | EV_WRITE, NULL))
        must_watch(event);
    else if (!wanted)
        event_del(event);
}

/* Fills the room for replies at most once, so that every client gets its turn. May close the
 * circuit. */
static void advance(void *context)
{
    struct circuit *circuit = context;
    size_t used;
    enum epics_session_state state =
        epics_session_work(circuit->session, circuit->input, circuit->input_length, &used);
    circuit->input_length -= used;
    memmove(circuit->input, circuit->input + used, circuit->input_length);
    if (!replies_send(circuit->replies, circuit->fd) || state == EPICS_OVER) {
        close_circuit(circuit);
        return;
    }
    timer_at(circuit->wake, NEVER);
    watch_event(circuit->readable, circuit->input_length < sizeof circuit->input);
    watch_event(circuit->writable, state == EPICS_BLOCKED || !replies_are_sent(circuit->replies));
}

static void on_writable(evutil_socket_t fd, short what, void *context)
{
    advance(context);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct circuit *circuit = context;
    ssize_t got = recv(fd, circuit->input + circuit->input_length,
                       sizeof circuit->input - circuit->input_length, 0);
    if (got > 0) {
        circuit->input_length += (size_t)got;
        advance(circuit);
    } else if (got == 0 || (errno != EAGAIN && errno != EINTR)) {
        close_circuit(circuit);
    }
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct epics_circuits *circuits = context;
    struct loop *loop = engine_loop(circuits->server->engine);
    struct circuit *circuit = NEW(struct circuit);
    setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){UNSENT_IN_KERNEL}, sizeof(int));
    circuit->circuits = circuits;
    circuit->fd = fd;
    circuit->connected = clock_now();
    circuit->readable = must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_readable, circuit));
    circuit->writable =
        must(event_new(loop->base, fd, EV_WRITE | EV_PERSIST, on_writable, circuit));
    circuit->wake = timer_new(loop, advance, circuit);
    circuit->replies = replies_new();
    admission_enter(circuits->admission, &circuit->slot, circuit, peer);
    circuit->session = epics_session_new(circuits->server, circuit->replies,
                                         circuit->slot.peer.text, circuit->wake);
    TAILQ_INSERT_TAIL(&circuits->all, circuit, entry);
    timer_at(circuit->wake, 0);
}

/* A healthy client that only listens may be silent for days, so idle time is no reason to evict it.
 */
static struct eviction_priority eviction_priority_of(const void *client)
{
    const struct circuit *circuit = client;
    return (struct eviction_priority){
        epics_session_has_names(circuit->session) ? EVICT_LAST : EVICT_SILENT, circuit->connected};
}

void circuits_follow_reload(struct epics_circuits *circuits)
{
    struct epics_server *server = circuits->server;
    for (struct circuit *circuit = TAILQ_FIRST(&circuits->all), *next; circuit; circuit = next) {
        next = TAILQ_NEXT(circuit, entry);
        bool stalled = replies_length(circuit->replies) > MAX_UNREAD;
        server->counts.stalled += stalled;
        if (stalled) {
            close_circuit(circuit);
            continue;
        }
        epics_session_follow_reload(circuit->session);
        timer_at(circuit->wake, 0);
    }
}

uint32_t circuits_count(const struct epics_circuits *circuits)
{
    return admission_count(circuits->admission);
}

/* Servers on one host share the UDP port, and the first has the TCP port of that number. The
 * others take any free one, which their answers to searches then name. */
static struct endpoint free_tcp_port(const struct endpoint *wanted)
{
    struct endpoint found = *wanted;
    struct sockaddr_in address = wanted->address.v4;
    socklen_t length = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return found;
    address.sin_port = 0;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (bind(fd, &wanted->address.any, length) != 0 && errno == EADDRINUSE &&
        bind(fd, (struct sockaddr *)&address, length) == 0 &&
        getsockname(fd, (struct sockaddr *)&address, &length) == 0)
        endpoint_from_address(&found, (struct sockaddr *)&address, length);
    close(fd);
    return found;
}

struct epics_circuits *circuits_open(struct epics_server *server, struct diag *diag)
{
    const struct adapter_config *section = server->section;
    const struct epics_settings *settings = section->settings;
    struct epics_circuits *circuits = NEW(struct epics_circuits);
    circuits->server = server;
    TAILQ_INIT(&circuits->all);
    circuits->admission = admission_new(
        &(struct admission_options){section->label, &section->allow, &settings->max_clients,
                                    &server->counts.clients, eviction_priority_of, close_circuit});
    circuits->at = free_tcp_port(&settings->listen);
    struct admission_port port = {&circuits->at, section_line(section->section, "listen"),
                                  on_admitted, .context = circuits};
    server->tcp_port = endpoint_port(&circuits->at);
    if (server->tcp_port != endpoint_port(&settings->listen))
        log_info("%s: another server has the TCP port %s, so clients are sent to port %u",
                 section->label, settings->listen.text, server->tcp_port);
    if (admission_listen(circuits->admission, engine_loop(server->engine), &port, diag))
        return circuits;
    circuits_close(circuits);
    return NULL;
}

void circuits_close(struct epics_circuits *circuits)
{
    if (!circuits)
        return;
    admission_free(circuits->admission);
    free(circuits);
}
