#include "gateway/relay/sharing.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/listener.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/base/wire.h"
#include "gateway/relay/trace.h"
#include "proto/bytes.h"

/* After a client has died, its last jobs may still take a second each. */
#define LINGER (2 * SECOND)
#define QUIET_LOG (60 * SECOND)
enum { INPUT_SIZE = 4 * LWDAQ_MAX_REQUEST, BUFFERED = 65536, ROUNDS_PER_TURN = 16 };

struct client {
    TAILQ_ENTRY(client) entry;
    struct sharing *sharing;
    struct wire *wire;
    struct timer *timer;
    char name[ENDPOINT_TEXT_SIZE];
    nanos waiting_since; /* NEVER before its first message */
    size_t held;
    uint8_t input[INPUT_SIZE];
};

/* The turn of the admitted client. */
struct turn {
    struct client *client;
    struct wire *relay;
    nanos moved_at;
    bool input_ended, relay_ended, knows_password;
    uint8_t base[4];
    struct guest_departure departure;
};

struct sharing_counts {
    uint64_t turns, turned_away, timeouts, evictions, bad_requests, forbidden, unreachable;
};

static const struct counter counters[] = {
    COUNTER(struct sharing_counts, turns, "Turns that LWDAQ clients had"),
    COUNTER(struct sharing_counts, turned_away, "Clients closed because of max_clients"),
    COUNTER(struct sharing_counts, timeouts, "Clients closed after client_timeout"),
    COUNTER(struct sharing_counts, evictions, "Clients closed after max_turn"),
    COUNTER(struct sharing_counts, bad_requests, "Clients closed for a malformed message"),
    COUNTER(struct sharing_counts, forbidden, "Clients closed for a message that needs admin"),
    COUNTER(struct sharing_counts, unreachable, "Clients closed because the relay refused"),
    {0},
};

struct sharing {
    const struct relay_config *const *config;
    const struct sharing_events *events;
    void *context;
    struct cidr_list allow;
    struct listener *listener;
    struct dialer *dialer;
    struct tracer tracer;
    TAILQ_HEAD(, client) clients;
    size_t client_count;
    struct turn turn;
    nanos log_after;
    struct sharing_counts counts;
    struct counter_set counter_set;
};

/* A client that is cut off usually comes straight back, so these lines are spaced out. */
static void log_cut_off(struct sharing *sharing, const struct client *client, const char *cause)
{
    if (clock_now() < sharing->log_after)
        return;
    sharing->log_after = clock_now() + QUIET_LOG;
    log_warning("driver %s: closed the LWDAQ client at %s: %s", (*sharing->config)->name,
                client->name, cause);
}

static void drop(struct client *client)
{
    struct sharing *sharing = client->sharing;
    struct turn *turn = &sharing->turn;
    if (turn->client == client) {
        dialer_cancel(sharing->dialer);
        if (turn->relay)
            trace_line(&sharing->tracer, "close");
        wire_free(turn->relay);
        turn->departure.orderly &= turn->relay_ended;
        sharing->events->left(sharing->context, &turn->departure);
        *turn = (struct turn){0};
    }
    TAILQ_REMOVE(&sharing->clients, client, entry);
    sharing->client_count--;
    wire_free(client->wire);
    timer_free(client->timer);
    free(client);
}

static void note_selection(struct sharing *sharing, uint32_t address, uint8_t value)
{
    const struct relay_config *config = *sharing->config;
    struct turn *turn = &sharing->turn;
    if (address >= REG_BASE && address < REG_BASE + 4)
        turn->base[address - REG_BASE] = value;
    if (address != REG_DEVICE_ADDRESS || value >= DEVICE_ADDRESSES)
        return;
    for (size_t i = 0; i < config->driver_count; i++)
        if (!config->drivers[i]->has_base || config->drivers[i]->base == get_be32(turn->base))
            turn->departure.selected[i][value] = true;
}

static const char *refusal(struct sharing *sharing, const struct lwdaq_request *request)
{
    const struct relay_config *config = *sharing->config;
    struct turn *turn = &sharing->turn;
    if (request->id == LWDAQ_LOGIN && config->password) {
        size_t length = strnlen((const char *)request->data, request->length);
        turn->knows_password =
            length == strlen(config->password) && !memcmp(request->data, config->password, length);
    }
    if (lwdaq_is_administration(request->id) && !config->simulated && !config->admin)
        return "reading or writing the relay's configuration, or restarting it, needs admin = yes";
    /* The relay's configuration holds its password. */
    if (request->id == LWDAQ_CONFIG_READ && config->password && !turn->knows_password)
        return "it must log in before it reads the relay's configuration";
    return NULL;
}

/* The relay closes when it gets this far, which shows that it has run all that came before. */
static void end_input(struct turn *turn)
{
    wire_write(turn->relay, &(uint8_t){LWDAQ_CLOSE}, 1);
    turn->input_ended = true;
    turn->moved_at = clock_now();
}

static void forward_requests(struct sharing *sharing)
{
    struct turn *turn = &sharing->turn;
    struct client *client = turn->client;
    struct lwdaq_request request;
    enum lwdaq_result result;
    const char *refused = NULL;
    size_t at = 0, used;
    while ((result = lwdaq_decode(client->input + at, client->held - at, &request, &used)) ==
               LWDAQ_OK &&
           !(refused = refusal(sharing, &request))) {
        uint8_t frame[LWDAQ_MAX_REQUEST];
        wire_write(turn->relay, frame, lwdaq_encode(&request, frame));
        trace_request(&sharing->tracer, &request);
        if (request.id == LWDAQ_BYTE_WRITE)
            note_selection(sharing, request.address & 0xff, request.value);
        turn->moved_at = clock_now();
        at += used;
    }
    memmove(client->input, client->input + at, client->held -= at);
    if (result == LWDAQ_NEED_MORE)
        return;
    turn->departure.orderly = result == LWDAQ_CLOSED;
    if (result != LWDAQ_CLOSED) {
        char cause[64];
        text_format(cause, sizeof cause, "it sent a message with %s", lwdaq_result_text(result));
        ++*(refused ? &sharing->counts.forbidden : &sharing->counts.bad_requests);
        log_cut_off(sharing, client, refused ? refused : cause);
    }
    end_input(turn);
}

static ssize_t read_client(struct client *client)
{
    ssize_t length =
        wire_read(client->wire, client->input + client->held, INPUT_SIZE - client->held);
    if (length > 0) {
        client->held += (size_t)length;
        wire_acknowledge(client->wire); /* the makers' client has Nagle's algorithm on */
    }
    return length;
}

static void pass_requests(struct sharing *sharing)
{
    struct turn *turn = &sharing->turn;
    if (!turn->input_ended)
        forward_requests(sharing);
    if (!turn->input_ended && wire_unsent(turn->relay) < BUFFERED) {
        if (read_client(turn->client) < 0)
            end_input(turn);
        else
            forward_requests(sharing);
    }
    wire_flush(turn->relay);
    /* After the end, input is read and dropped: closing on unread bytes would lose replies. */
    if (turn->input_ended)
        wire_read(turn->client->wire, turn->client->input, INPUT_SIZE);
    wire_want_input(turn->client->wire, turn->input_ended || wire_unsent(turn->relay) < BUFFERED);
}

static void pass_replies(struct turn *turn)
{
    struct wire *client = turn->client->wire;
    for (int round = 0; round < ROUNDS_PER_TURN && wire_unsent(client) < BUFFERED; round++) {
        uint8_t bytes[BUFFERED];
        ssize_t length = wire_read(turn->relay, bytes, sizeof bytes);
        turn->relay_ended = length < 0;
        if (length <= 0)
            break;
        turn->departure.answered = true;
        if (!wire_error(client))
            turn->moved_at = clock_now();
        wire_write(client, bytes, (size_t)length);
        wire_flush(client);
        wire_acknowledge(turn->relay);
    }
    wire_want_input(turn->relay, wire_unsent(client) < BUFFERED);
}

static nanos turn_deadline(const struct sharing *sharing)
{
    const struct turn *turn = &sharing->turn;
    nanos timeout = (*sharing->config)->client_timeout;
    bool died = turn->input_ended && !turn->departure.orderly;
    return turn->moved_at + (died ? MIN(timeout, LINGER) : timeout);
}

static void serve_turn(void *context)
{
    struct sharing *sharing = context;
    struct turn *turn = &sharing->turn;
    pass_requests(sharing);
    pass_replies(turn);
    if (turn->relay_ended && !wire_unsent(turn->client->wire))
        drop(turn->client);
    else
        timer_no_later_than(turn->client->timer, turn_deadline(sharing));
}

static void await_first_message(struct client *client)
{
    struct sharing *sharing = client->sharing;
    struct lwdaq_request request;
    size_t used;
    bool ended = read_client(client) < 0;
    enum lwdaq_result result = lwdaq_decode(client->input, client->held, &request, &used);
    if (result == LWDAQ_OK) {
        client->waiting_since = clock_now();
        timer_at(client->timer, NEVER);
        wire_want_input(client->wire, false);
        sharing->events->waiting(sharing->context);
    } else if (ended || result != LWDAQ_NEED_MORE) {
        sharing->counts.bad_requests += result != LWDAQ_NEED_MORE && result != LWDAQ_CLOSED;
        drop(client);
    }
}

static void on_client_ready(void *context)
{
    struct client *client = context;
    struct turn *turn = &client->sharing->turn;
    if (turn->client == client && turn->relay)
        serve_turn(client->sharing);
    else if (client->waiting_since == NEVER)
        await_first_message(client);
}

static void on_client_timeout(void *context)
{
    struct client *client = context;
    struct sharing *sharing = client->sharing;
    if (sharing->turn.client == client) {
        if (clock_now() < turn_deadline(sharing)) {
            timer_at(client->timer, turn_deadline(sharing));
            return;
        }
        log_cut_off(sharing, client, "neither it nor the relay sent anything in time");
    }
    sharing->counts.timeouts++;
    drop(client);
}

static void on_dialed(void *context, int fd, const char *cause)
{
    struct sharing *sharing = context;
    struct turn *turn = &sharing->turn;
    if (fd < 0) {
        sharing->counts.unreachable++;
        drop(turn->client);
        return;
    }
    turn->relay = wire_new(sharing->tracer.shared->loop, fd, serve_turn, sharing);
    turn->moved_at = clock_now();
    text_format(sharing->tracer.label, sizeof sharing->tracer.label, "%s: the client at %s",
                (*sharing->config)->name, turn->client->name);
    trace_line(&sharing->tracer, "open");
    serve_turn(sharing);
}

static void on_accepted(void *context, int fd, const struct endpoint *peer)
{
    struct sharing *sharing = context;
    struct loop *loop = sharing->tracer.shared->loop;
    if (sharing->client_count >= (*sharing->config)->max_clients) {
        sharing->counts.turned_away++;
        close(fd);
        return;
    }
    struct client *client = NEW(struct client);
    client->sharing = sharing;
    client->waiting_since = NEVER;
    text_format(client->name, sizeof client->name, "%s", peer->text);
    client->wire = wire_new(loop, fd, on_client_ready, client);
    client->timer = timer_new(loop, on_client_timeout, client);
    timer_after(client->timer, (*sharing->config)->client_timeout);
    TAILQ_INSERT_TAIL(&sharing->clients, client, entry);
    sharing->client_count++;
}

static struct client *longest_waiting(const struct sharing *sharing)
{
    struct client *client, *best = NULL;
    TAILQ_FOREACH (client, &sharing->clients, entry)
        if (client != sharing->turn.client &&
            client->waiting_since < (best ? best->waiting_since : NEVER))
            best = client;
    return best;
}

nanos sharing_waiting_since(const struct sharing *sharing)
{
    const struct client *client = sharing ? longest_waiting(sharing) : NULL;
    return client ? client->waiting_since : NEVER;
}

void sharing_admit(struct sharing *sharing, uint32_t base)
{
    put_be32(sharing->turn.base, base);
    sharing->counts.turns++;
    sharing->turn.client = longest_waiting(sharing);
    dialer_start(sharing->dialer, *sharing->config);
}

const char *sharing_guest_name(const struct sharing *sharing)
{
    return sharing->turn.client->name;
}

void sharing_evict(struct sharing *sharing, const char *cause)
{
    sharing->counts.evictions++;
    log_cut_off(sharing, sharing->turn.client, cause);
    drop(sharing->turn.client);
}

struct sharing *sharing_open(struct link_context *shared, const struct relay_config *const *config,
                             const struct sharing_events *events, void *context, struct diag *diag)
{
    struct sharing *sharing = NEW(struct sharing);
    sharing->config = config;
    sharing->events = events;
    sharing->context = context;
    sharing->allow = (*config)->allow;
    sharing->tracer.shared = shared;
    TAILQ_INIT(&sharing->clients);
    struct listener_plan plan = {&(*config)->listen, &sharing->allow, (*config)->listen_line,
                                 on_accepted, sharing};
    sharing->listener = listener_open(shared->loop, &plan, diag);
    if (!sharing->listener) {
        free(sharing);
        return NULL;
    }
    sharing->dialer = dialer_new(shared, on_dialed, sharing);
    counters_add(&shared->loop->counters, &sharing->counter_set, "sharing", (*config)->name,
                 counters, &sharing->counts);
    return sharing;
}

void sharing_close(struct sharing *sharing)
{
    if (!sharing)
        return;
    for (struct client *client = TAILQ_FIRST(&sharing->clients), *next; client; client = next) {
        next = TAILQ_NEXT(client, entry);
        drop(client);
    }
    counters_remove(&sharing->counter_set);
    dialer_free(sharing->dialer);
    listener_close(sharing->listener);
    free(sharing);
}
