#include "gateway/lwdaq/relay/link/link.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/buffered_socket.h"
#include "gateway/base/queue.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "proto/bytes.h"

#define REPLY_GRACE (2 * SECOND)
#define WORK_AHEAD (30 * MILLISECOND)
#define READ_TICK (2 * MILLISECOND)
enum { BYTES_AHEAD = 8192, READ_SIZE = 65536 };
enum {
    MAX_UNANSWERED = 1024, /* bytes; all that a relay can take in while it waits for a job */
    GROUP_SIZE = MAX_UNANSWERED / 3,
    LAST_REQUESTS = 2 * LWDAQ_OVERHEAD + 5 + 8, /* a write, and the longest request with a reply */
};

enum group_kind {
    GROUP_DATA,
    GROUP_LOGIN,
    GROUP_GREETING,
    /* The rest end with a version_read, whose answer is known. */
    GROUP_ACK,
    GROUP_TIMED_END,
    GROUP_BATCH_END,
};

/* Some requests that get no reply, and then one that does. */
struct request_group {
    STAILQ_ENTRY(request_group) entry;
    enum group_kind kind;
    uint8_t requests[GROUP_SIZE];
    size_t size;
    nanos allowed; /* for the timed part that it begins; otherwise 0 */
    nanos sent_at;

    struct lwdaq_reply reply;
    uint8_t small[4]; /* the reply's content, if no one else wants it */
    nanos *stamp;     /* gets the time of the reply */
    nanos expected;   /* of the batch that it ends */
    bool *late;       /* of a timed part */
    void *tag;        /* of a batch */
};

/* A reply shows that the relay has taken its whole group. So groups are sent only as fast as
 * replies make room in the relay's small input buffer. */
struct send_window {
    STAILQ_HEAD(, request_group) closed; /* the oldest first */
    struct request_group *unsent;        /* the first of those that has not gone */
    struct request_group *open;          /* still being filled */
    size_t unanswered;                   /* bytes that have gone */
};

/* The batches that are not done yet. */
struct backlog {
    size_t batches, bytes_awaited;
    nanos expected;                 /* of all of them */
    nanos jobs_end;                 /* at the earliest */
    size_t bytes_sent, bytes_asked; /* in the batch being built */
};

struct link {
    const struct link_events *events;
    void *context;
    struct link_tracer tracer;
    struct dialer *dialer;
    struct buffered_socket *sock;
    struct timer *timer, *read_tick;
    enum link_state state;
    char password[64];
    uint32_t link_rate, version;
    nanos round_trip;

    struct send_window window;
    struct backlog backlog;
    nanos deadline;
    nanos timed_deadline; /* of the timed part that the relay is in */
    bool timed_overdue;
    bool owes_acknowledgement; /* nothing has been sent since the last input */
};

void trace_line(const struct link_tracer *tracer, const char *line)
{
    struct link_context *shared = tracer->shared;
    if (!shared->trace)
        return;
    if (shared->traced != tracer || strcmp(line, "open") == 0)
        fprintf(shared->trace, "# %s\n", tracer->label);
    shared->traced = tracer;
    fprintf(shared->trace, "%s\n", line);
}

void trace_request(const struct link_tracer *tracer, const struct lwdaq_request *request)
{
    char line[64];
    if (!tracer->shared->trace)
        return;
    lwdaq_describe(request, line, sizeof line);
    trace_line(tracer, line);
}

/* ---- The send window ---- */

static void window_clear(struct send_window *window)
{
    for (struct request_group *group = STAILQ_FIRST(&window->closed), *next; group; group = next) {
        next = STAILQ_NEXT(group, entry);
        free(group);
    }
    free(window->open);
    *window = (struct send_window){0};
    STAILQ_INIT(&window->closed);
}

static struct request_group *open_group(struct send_window *window)
{
    if (!window->open)
        window->open = NEW(struct request_group);
    return window->open;
}

/* Returns the size of the request. */
static size_t window_add(struct send_window *window, const struct lwdaq_request *request)
{
    struct request_group *group = open_group(window);
    uint8_t frame[LWDAQ_MAX_REQUEST];
    size_t size = lwdaq_encode(request, frame);
    assert(group->size + size <= GROUP_SIZE);
    memcpy(group->requests + group->size, frame, size);
    group->size += size;
    return size;
}

/* The next group that may be sent, or NULL. One that begins a timed part waits until the relay has
 * answered all that went before, so that the part begins when it is sent. */
static const struct request_group *window_release(struct send_window *window, nanos now)
{
    struct request_group *group = window->unsent;
    if (!group || window->unanswered + group->size > MAX_UNANSWERED ||
        (group->allowed && window->unanswered))
        return NULL;
    window->unsent = STAILQ_NEXT(group, entry);
    window->unanswered += group->size;
    group->sent_at = now;
    return group;
}

static const struct request_group *window_first_of(const struct send_window *window,
                                                   enum group_kind kind)
{
    const struct request_group *group = STAILQ_FIRST(&window->closed);
    while (group && group->kind != kind)
        group = STAILQ_NEXT(group, entry);
    return group;
}

/* ---- Building and sending batches ---- */

static void add_request(struct link *link, const struct lwdaq_request *request)
{
    trace_request(&link->tracer, request);
    link->backlog.bytes_sent += window_add(&link->window, request);
}

/* Adds a request that gets a reply, which closes the open group. */
static struct request_group *ask(struct link *link, enum group_kind kind,
                                 const struct lwdaq_request *request, uint8_t *into,
                                 uint32_t length)
{
    add_request(link, request);
    struct request_group *group = link->window.open;
    group->kind = kind;
    STAILQ_INSERT_TAIL(&link->window.closed, group, entry);
    link->window.open = NULL;
    if (!link->window.unsent)
        link->window.unsent = group;
    group->reply = (struct lwdaq_reply){.content = into ? into : group->small, .length = length};
    link->backlog.bytes_awaited += length + LWDAQ_OVERHEAD;
    link->backlog.bytes_asked += length + LWDAQ_OVERHEAD;
    return group;
}

static struct request_group *ask_version(struct link *link, enum group_kind kind)
{
    return ask(link, kind, &(struct lwdaq_request){.id = LWDAQ_VERSION_READ}, NULL, 4);
}

static struct request_group *ask_byte(struct link *link, uint8_t address, uint8_t *into)
{
    struct lwdaq_request request = {.id = LWDAQ_BYTE_READ, .address = address};
    return ask(link, GROUP_DATA, &request, into, 1);
}

/* Adds a request that gets no reply. */
static void add_without_reply(struct link *link, enum lwdaq_id id, uint8_t address, uint8_t value)
{
    if (link->window.open && link->window.open->size + LAST_REQUESTS > GROUP_SIZE)
        ask_version(link, GROUP_ACK);
    add_request(link, &(struct lwdaq_request){.id = id, .address = address, .value = value});
}

void link_write(struct link *link, uint8_t address, uint8_t value)
{
    add_without_reply(link, LWDAQ_BYTE_WRITE, address, value);
}

void link_write_wide(struct link *link, uint8_t address, unsigned width, uint32_t value)
{
    for (unsigned i = 0; i < width; i++)
        link_write(link, (uint8_t)(address + i), (uint8_t)(value >> 8 * (width - 1 - i)));
}

void link_poll(struct link *link, uint8_t address, uint8_t value)
{
    add_without_reply(link, LWDAQ_BYTE_POLL, address, value);
}

void link_read(struct link *link, uint8_t address, uint8_t *into)
{
    ask_byte(link, address, into);
}

void link_fetch(struct link *link, uint8_t address, uint8_t *into, uint32_t length)
{
    struct lwdaq_request request = {.id = LWDAQ_STREAM_READ, .address = address, .count = length};
    ask(link, GROUP_DATA, &request, into, length);
}

void link_stamp(struct link *link, nanos *into)
{
    ask_version(link, GROUP_ACK)->stamp = into;
}

void link_begin_timed(struct link *link, nanos allowed)
{
    ask_version(link, GROUP_ACK);
    open_group(&link->window)->allowed = allowed;
}

void link_end_timed(struct link *link, bool *late)
{
    ask_version(link, GROUP_TIMED_END)->late = late;
}

/* The oldest batch has its expected time, and the grace, from now. */
static void restart_deadline(struct link *link)
{
    const struct request_group *end = window_first_of(&link->window, GROUP_BATCH_END);
    link->deadline = end ? clock_now() + end->expected + REPLY_GRACE : NEVER;
    timer_no_later_than(link->timer, link->deadline);
}

nanos link_commit(struct link *link, uint8_t address, uint8_t *into, nanos working, void *tag)
{
    struct backlog *backlog = &link->backlog;
    ask_byte(link, address, into);
    struct request_group *end = ask_version(link, GROUP_BATCH_END);
    end->tag = tag;
    end->expected = MAX(working, transfer_time(backlog->bytes_sent, link->link_rate)) +
                    transfer_time(backlog->bytes_asked, link->link_rate);
    backlog->bytes_sent = backlog->bytes_asked = 0;
    backlog->expected += end->expected;
    nanos begins = MAX(clock_now(), backlog->jobs_end);
    backlog->jobs_end = begins + working;
    if (backlog->batches++ == 0)
        restart_deadline(link);
    return begins;
}

static void send_group(struct link *link, const struct request_group *group, nanos now)
{
    socket_write(link->sock, group->requests, group->size);
    link->owes_acknowledgement = false;
    if (group->allowed) {
        link->timed_overdue = false;
        link->timed_deadline = now + group->allowed;
        timer_no_later_than(link->timer, link->timed_deadline);
    }
    link->timed_overdue |= group->kind == GROUP_TIMED_END && now > link->timed_deadline;
}

/* Whether the relay has been sent more than it can do in a tick, in several batches, and no reply's
 * time of arrival matters. */
static bool replies_can_wait(const struct link *link)
{
    size_t bytes = link->window.unanswered;
    bool sent = true;
    if (link->backlog.batches < 3)
        return false;
    const struct request_group *group;
    STAILQ_FOREACH(group, &link->window.closed, entry)
    {
        if (group->stamp || group->allowed || group->late)
            return false;
        sent &= group != link->window.unsent;
        /* The first reply may have come almost whole. */
        if (sent && group != STAILQ_FIRST(&link->window.closed))
            bytes += group->reply.length + LWDAQ_OVERHEAD;
    }
    return link->timed_deadline == NEVER && transfer_time(bytes, link->link_rate) > READ_TICK;
}

/* A busy crate sends a thousand small replies a second, and waking for each costs more than all the
 * rest of a reading. So they are read on a tick, which all links share. */
static void choose_how_to_read(struct link *link)
{
    bool on_tick = replies_can_wait(link);
    socket_want_input(link->sock, !on_tick);
    timer_at(link->read_tick, on_tick ? (clock_now() / READ_TICK + 1) * READ_TICK : NEVER);
}

void link_flush(struct link *link)
{
    if (!link->sock)
        return;
    nanos now = clock_now();
    for (const struct request_group *group; (group = window_release(&link->window, now));)
        send_group(link, group, now);
    socket_flush(link->sock);
    if (!socket_wants_input(link->sock) && !replies_can_wait(link))
        choose_how_to_read(link);
}

bool link_has_room(const struct link *link)
{
    const struct backlog *backlog = &link->backlog;
    return backlog->bytes_awaited <= BYTES_AHEAD &&
           (backlog->batches < 2 || backlog->expected < WORK_AHEAD);
}

bool link_is_idle(const struct link *link)
{
    return link->backlog.batches == 0;
}

/* ---- Closing, and checking replies ---- */

static void disconnect(struct link *link)
{
    trace_line(&link->tracer, "close");
    if (link->window.unanswered) {
        socket_reset(link->sock);
        return;
    }
    socket_write(link->sock, &(uint8_t){LWDAQ_CLOSE}, 1);
    socket_flush(link->sock);
    socket_free(link->sock);
}

void link_close(struct link *link)
{
    dialer_cancel(link->dialer);
    if (link->sock)
        disconnect(link);
    window_clear(&link->window);
    link->sock = NULL;
    link->state = LINK_CLOSED;
    link->backlog = (struct backlog){0};
    link->deadline = link->timed_deadline = link->round_trip = NEVER;
    timer_at(link->timer, NEVER);
    timer_at(link->read_tick, NEVER);
}

static bool fail(struct link *link, enum link_fault fault, const char *cause)
{
    link_close(link);
    link->events->failed(link->context, fault, cause);
    return false;
}

static void end_batch(struct link *link, const struct request_group *end, nanos now)
{
    struct backlog *backlog = &link->backlog;
    backlog->batches--;
    backlog->expected -= end->expected;
    backlog->jobs_end = MIN(backlog->jobs_end, now + backlog->expected);
    restart_deadline(link);
    link->events->batch_done(link->context, end->tag);
}

/* Each of these returns false once the link has failed. */

static bool take_reply(struct link *link, const struct request_group *group, nanos now)
{
    link->round_trip = MIN(link->round_trip, now - group->sent_at);
    if (group->kind == GROUP_LOGIN && group->small[0] == 0)
        return fail(link, FAULT_LOGIN, "the relay refused the password");
    if (group->kind > GROUP_GREETING && get_be32(group->small) != link->version)
        return fail(link, FAULT_BAD_REPLY, "the relay's replies are out of step");
    if (group->stamp)
        *group->stamp = now;
    if (group->kind == GROUP_GREETING) {
        link->version = get_be32(group->small);
        link->state = LINK_OPEN;
        link->events->opened(link->context);
    } else if (group->kind == GROUP_TIMED_END) {
        *group->late |= link->timed_overdue;
        link->timed_deadline = NEVER;
    } else if (group->kind == GROUP_BATCH_END) {
        end_batch(link, group, now);
    }
    return true;
}

static bool take_bytes(struct link *link, const uint8_t *bytes, size_t length, nanos now)
{
    for (size_t used; length; bytes += used, length -= used) {
        struct request_group *group = STAILQ_FIRST(&link->window.closed);
        if (group == link->window.unsent)
            return fail(link, FAULT_BAD_REPLY, "the relay sent a reply that nothing asked for");
        enum lwdaq_result result = lwdaq_reply_feed(&group->reply, bytes, length, &used);
        if (result != LWDAQ_OK && result != LWDAQ_NEED_MORE) {
            char cause[80];
            return fail(link, FAULT_BAD_REPLY,
                        text_format(cause, sizeof cause, "the relay sent a reply with %s",
                                    lwdaq_result_text(result)));
        }
        link->backlog.bytes_awaited -= used;
        if (result == LWDAQ_OK) {
            link->window.unanswered -= group->size;
            STAILQ_REMOVE_HEAD(&link->window.closed, entry);
            bool alive = take_reply(link, group, now);
            free(group);
            if (!alive)
                return false;
        }
    }
    return true;
}

static bool take_input(struct link *link)
{
    uint8_t bytes[READ_SIZE];
    ssize_t length = socket_read(link->sock, bytes, sizeof bytes);
    if (length < 0) {
        bool no_answer = link->state == LINK_GREETING && !*link->password;
        return fail(link, FAULT_CLOSED,
                    no_answer
                        ? "the relay closed the connection without an answer; it may be full, "
                          "or need a password"
                        : "the relay closed the connection");
    }
    if (length == 0)
        return true;
    /* Any input extends the deadline, since the link may only be slower than planned. */
    nanos now = clock_now();
    link->deadline = MAX(link->deadline, now + REPLY_GRACE);
    link->owes_acknowledgement = true;
    return take_bytes(link, bytes, (size_t)length, now);
}

/* The owner's new requests and those that the input has made room for go in one write. That also
 * acknowledges the input, which a relay may wait for before it sends more. */
static void follow_input(struct link *link)
{
    link->events->progressed(link->context);
    if (link->window.unsent)
        link_flush(link);
    if (link->owes_acknowledgement && link->backlog.bytes_awaited)
        socket_acknowledge(link->sock);
    link->owes_acknowledgement = false;
    if (link->sock)
        choose_how_to_read(link);
}

static void on_ready(void *context)
{
    struct link *link = context;
    if (take_input(link))
        follow_input(link);
}

static void on_deadline(void *context)
{
    struct link *link = context;
    nanos now = clock_now();
    /* If this process was held up, the reply may be here already. */
    if (!take_input(link))
        return;
    if (now >= link->deadline) {
        fail(link, FAULT_TIMEOUT, "the relay stopped answering");
        return;
    }
    if (now >= link->timed_deadline) {
        link->timed_overdue = true;
        link->timed_deadline = NEVER;
    }
    timer_at(link->timer, MIN(link->deadline, link->timed_deadline));
    follow_input(link);
}

/* ---- Opening ---- */

static void on_dialed(void *context, int fd, const char *cause)
{
    struct link *link = context;
    if (fd < 0) {
        fail(link, FAULT_CLOSED, cause);
        return;
    }
    link->sock = socket_new(link->tracer.shared->loop, fd, on_ready, link);
    link->state = LINK_GREETING;
    trace_line(&link->tracer, "open");
    if (*link->password) {
        struct lwdaq_request login = {.id = LWDAQ_LOGIN,
                                      .data = (const uint8_t *)link->password,
                                      .length = strlen(link->password) + 1};
        ask(link, GROUP_LOGIN, &login, NULL, 1);
    }
    ask_version(link, GROUP_GREETING);
    link->backlog.bytes_sent = link->backlog.bytes_asked = 0;
    link_flush(link);
    link->events->progressed(link->context);
}

void link_open(struct link *link, const struct relay_config *relay)
{
    text_format(link->tracer.label, sizeof link->tracer.label, "%s: the gateway", relay->name);
    text_format(link->password, sizeof link->password, "%s",
                relay->password ? relay->password : "");
    link->link_rate = assumed_link_rate(relay);
    link->state = LINK_CONNECTING;
    dialer_start(link->dialer, relay);
}

enum link_state link_state(const struct link *link)
{
    return link->state;
}

uint32_t link_relay_version(const struct link *link)
{
    return link->version;
}

nanos link_round_trip(const struct link *link)
{
    return link->round_trip;
}

struct link *link_new(struct link_context *shared, const struct link_events *events, void *context)
{
    struct link *link = NEW(struct link);
    *link = (struct link){.events = events, .context = context, .tracer.shared = shared};
    link->deadline = link->timed_deadline = link->round_trip = NEVER;
    STAILQ_INIT(&link->window.closed);
    link->dialer = dialer_new(shared, on_dialed, link);
    link->timer = timer_new(shared->loop, on_deadline, link);
    link->read_tick = timer_new(shared->loop, on_ready, link);
    return link;
}

void link_free(struct link *link)
{
    link_close(link);
    dialer_free(link->dialer);
    timer_free(link->timer);
    timer_free(link->read_tick);
    free(link);
}
