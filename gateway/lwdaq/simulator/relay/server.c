/* Connections, and the pace at which their bytes come and go. */
#include "gateway/lwdaq/simulator/relay/server.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/buffered_socket.h"
#include "gateway/lwdaq/simulator/relay/messages.h"
#include "proto/bytes.h"

/* Requests without a reply may run this far ahead of the real clock, which saves wake-ups. */
#define RUN_AHEAD (2 * MILLISECOND)
#define MAX_TURN (2 * MILLISECOND)
#define AFTER_HANG_UP (2 * SECOND)
#define POLL_FAULTS (50 * MILLISECOND)
enum {
    WAITING_CLIENTS = 4,
    TCP_BUFFER = 1024, /* all that a real relay takes in while it waits for a job */
    POLL_SIZE = LWDAQ_OVERHEAD + 5,
    INPUT_SIZE = 4 * LWDAQ_MAX_REQUEST,
    MAX_ARRIVALS = 64,
    BUFFERED = 65536,
    PIECES_PER_SECOND = 100,
};

struct connection {
    struct buffered_socket *sock;
    uint8_t input[INPUT_SIZE];
    size_t start, end;
    /* When the input came: each entry covers the bytes before its `end`. */
    struct arrival {
        size_t end;
        nanos time;
    } arrivals[MAX_ARRIVALS];
    size_t arrival_count;
    nanos received; /* when the link has carried the latest request that was begun */
    nanos heard, hung_up;
    bool input_ended, closing;
    bool clock_set; /* for the request at `start` */
    struct sim_session session;
};

struct server_counts {
    uint64_t requests, refused, turned_away, idle_timeouts, busy_microseconds;
};

static const struct counter counters[] = {
    COUNTER(struct server_counts, requests, "Requests that the simulated relay ran"),
    COUNTER(struct server_counts, refused, "Connections closed for a bad or forbidden request"),
    COUNTER(struct server_counts, turned_away, "Connections closed because too many waited"),
    COUNTER(struct server_counts, idle_timeouts, "Connections closed after tcp_timeout"),
    COUNTER(struct server_counts, busy_microseconds, "Time spent waiting for jobs or replying"),
    {0},
};

struct sim_server {
    struct loop *loop;
    struct sim_relay relay;
    uint32_t link_rate;
    nanos round_trip;
    nanos clock, busy;
    struct connection *current;
    int waiting[WAITING_CLIENTS];
    size_t waiting_count;
    struct timer *timer;
    struct server_counts counts;
    struct counter_set counter_set;
};

static nanos link_time(const struct sim_server *server, size_t bytes)
{
    return server->link_rate ? (nanos)bytes * SECOND / server->link_rate : 0;
}

static void discard_done_input(struct connection *c)
{
    size_t kept = 0;
    for (size_t i = 0; i < c->arrival_count; i++)
        if (c->arrivals[i].end > c->start)
            c->arrivals[kept++] =
                (struct arrival){c->arrivals[i].end - c->start, c->arrivals[i].time};
    c->arrival_count = kept;
    memmove(c->input, c->input + c->start, c->end -= c->start);
    c->start = 0;
}

static void take_input(struct sim_server *server, struct connection *c)
{
    discard_done_input(c);
    ssize_t length =
        c->end < INPUT_SIZE ? socket_read(c->sock, c->input + c->end, INPUT_SIZE - c->end) : 0;
    nanos now = clock_now();
    if (length > 0) {
        c->end += (size_t)length;
        c->heard = now;
        c->arrival_count += c->arrival_count < MAX_ARRIVALS;
        c->arrivals[c->arrival_count - 1] = (struct arrival){c->end, now + server->round_trip};
    }
    c->input_ended = length < 0;
    /* A plain close comes behind the bytes that did not fit. */
    if (socket_hung_up(c->sock) && c->end - c->start <= POLL_SIZE + TCP_BUFFER)
        c->hung_up = MIN(c->hung_up, now);
}

static void start_request(struct sim_server *server, struct connection *c, size_t size)
{
    const struct arrival *arrival = c->arrivals;
    while (arrival->end < c->start + size)
        arrival++;
    c->received = MAX(c->received, arrival->time) + link_time(server, size);
    c->session.clock = MAX(c->session.clock, c->received);
    c->clock_set = true;
    server->relay.hardware.begin_request(server->relay.hardware.self, c->session.clock);
}

static void turn_away_waiting(struct sim_server *server)
{
    while (server->waiting_count)
        close(server->waiting[--server->waiting_count]);
}

/* Each of these returns when to go on: 0 for at once, NEVER to wait for the socket. */

static nanos run_request(struct sim_server *server, struct connection *c,
                         const struct lwdaq_request *request, size_t size)
{
    nanos before = c->session.clock;
    enum message_outcome outcome = message_run(&c->session, request);
    c->session.clock += link_time(server, c->session.reply_length);
    server->busy += c->session.clock - before;
    server->counts.busy_microseconds = (uint64_t)(server->busy / MICROSECOND);
    server->counts.refused += outcome == MESSAGE_REFUSED;
    if (outcome == MESSAGE_DONE) {
        server->counts.requests++;
        c->start += size;
        c->clock_set = false;
    } else if (outcome == MESSAGE_STUCK && c->hung_up == NEVER) {
        return clock_now() + POLL_FAULTS;
    } else if (outcome != MESSAGE_AGAIN) {
        c->closing = true;
    }
    if (outcome == MESSAGE_REBOOTED)
        turn_away_waiting(server);
    return 0;
}

static nanos await_input(struct sim_server *server, struct connection *c, nanos now)
{
    nanos timeout = server->relay.idle_timeout;
    nanos deadline = timeout ? MAX(c->heard, c->session.clock) + timeout : NEVER;
    server->counts.idle_timeouts += now >= deadline;
    c->closing = c->input_ended || now >= deadline;
    return c->closing ? 0 : deadline;
}

static nanos send_reply(struct connection *c, nanos now)
{
    if (c->session.clock > now)
        return c->session.clock;
    if (socket_unsent(c->sock) >= BUFFERED) {
        socket_flush(c->sock);
        if (socket_unsent(c->sock) >= BUFFERED)
            return NEVER;
        c->session.clock = now;
    }
    socket_write(c->sock, c->session.reply, c->session.reply_length);
    c->session.reply_length = 0;
    return 0;
}

static nanos advance(struct sim_server *server, struct connection *c, nanos now)
{
    if (c->session.reply_length)
        return send_reply(c, now);
    if (c->closing)
        return NEVER;
    struct lwdaq_request request;
    size_t size;
    enum lwdaq_result result =
        lwdaq_decode(c->input + c->start, c->end - c->start, &request, &size);
    if (result == LWDAQ_NEED_MORE)
        return await_input(server, c, now);
    if (result == LWDAQ_OK && !c->clock_set)
        start_request(server, c, size);
    if (c->session.clock > now + (result == LWDAQ_OK ? RUN_AHEAD : 0))
        return c->session.clock;
    const struct sim_hardware *hardware = &server->relay.hardware;
    if (result == LWDAQ_OK && hardware->fault(hardware->self, c->session.clock) == SIM_RELAY_SILENT)
        return c->session.clock += POLL_FAULTS;
    if (result == LWDAQ_OK)
        return run_request(server, c, &request, size);
    server->counts.refused += result != LWDAQ_CLOSED;
    c->closing = true;
    return 0;
}

static void serve(void *context);

static void begin_connection(struct sim_server *server, int fd)
{
    struct connection *c = server->current = NEW(struct connection);
    c->sock = socket_new(server->loop, fd, serve, server);
    c->heard = clock_now();
    c->hung_up = NEVER;
    c->session.relay = &server->relay;
    c->session.clock = server->clock;
    c->session.piece_limit = REPLY_PIECE;
    if (server->link_rate)
        c->session.piece_limit = MIN(server->link_rate / PIECES_PER_SECOND + 1, REPLY_PIECE);
    timer_at(server->timer, 0);
}

static void end_connection(struct sim_server *server)
{
    /* A poll that was abandoned has left this clock in the future. */
    server->clock = MIN(server->current->session.clock, clock_now() + RUN_AHEAD);
    socket_free(server->current->sock);
    free(server->current);
    server->current = NULL;
    timer_at(server->timer, NEVER);
    if (!server->waiting_count)
        return;
    begin_connection(server, server->waiting[0]);
    memmove(server->waiting, server->waiting + 1, --server->waiting_count * sizeof(int));
}

static void serve(void *context)
{
    struct sim_server *server = context;
    struct connection *c = server->current;
    const struct sim_hardware *hardware = &server->relay.hardware;
    take_input(server, c);
    if (socket_hung_up(c->sock) && socket_was_reset(c->sock)) {
        end_connection(server); /* what has not run yet is dropped */
        return;
    }
    nanos now = clock_now(), turn_ends = now + MAX_TURN, next = 0;
    enum sim_relay_fault fault = hardware->fault(hardware->self, now);
    if (fault == SIM_RELAY_SILENT) {
        c->session.clock = MAX(c->session.clock, now);
        next = now + POLL_FAULTS;
    }
    while (fault == SIM_RELAY_GOOD && now < turn_ends && (next = advance(server, c, now)) == 0)
        now = clock_now();
    socket_flush(c->sock);

    /* A client that only closed its own half still reads replies, however long they take. */
    bool listening = c->session.reply_length && !socket_error(c->sock) && fault == SIM_RELAY_GOOD;
    if (listening && c->hung_up != NEVER)
        c->hung_up = now;
    bool given_up =
        c->hung_up != NEVER && !listening &&
        (fault != SIM_RELAY_GOOD || MAX(now, c->session.clock) > c->hung_up + AFTER_HANG_UP);
    bool finished = c->closing && !c->session.reply_length && !socket_unsent(c->sock);
    if (finished || given_up || fault == SIM_RELAY_REFUSING) {
        end_connection(server);
        return;
    }
    socket_want_input(c->sock, c->end - c->start < INPUT_SIZE);
    bool drained = next == NEVER && c->session.reply_length && socket_unsent(c->sock) < BUFFERED;
    timer_at(server->timer, drained ? 0 : next);
}

void sim_server_accept(struct sim_server *server, int fd)
{
    if (!server->current) {
        begin_connection(server, fd);
    } else if (server->waiting_count < WAITING_CLIENTS) {
        server->waiting[server->waiting_count++] = fd;
    } else {
        server->counts.turned_away++;
        close(fd);
    }
}

struct sim_server *sim_server_new(struct loop *loop, const struct sim_relay_options *options)
{
    struct sim_server *server = NEW(struct sim_server);
    *server = (struct sim_server){
        .loop = loop, .link_rate = options->link_rate, .round_trip = options->round_trip};
    sim_relay_init(&server->relay, options);
    server->timer = timer_new(loop, serve, server);
    counters_add(&loop->counters, &server->counter_set, "simulator", options->name, counters,
                 &server->counts);
    return server;
}

void sim_server_free(struct sim_server *server)
{
    turn_away_waiting(server);
    if (server->current)
        end_connection(server);
    counters_remove(&server->counter_set);
    timer_free(server->timer);
    free(server);
}
