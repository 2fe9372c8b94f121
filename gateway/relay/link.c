#include "gateway/relay/link.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/base/wire.h"
#include "gateway/jobs/jobs.h"
#include "gateway/relay/trace.h"
#include "proto/bytes.h"

#define REPLY_GRACE (2 * SECOND)
#define WORK_AHEAD (30 * MILLISECOND)
enum { BYTES_AHEAD = 8192, READ_SIZE = 65536 };

struct awaited {
    STAILQ_ENTRY(awaited) entry;
    enum { AWAIT_DATA, AWAIT_LOGIN, AWAIT_GREETING, AWAIT_BATCH_END } kind;
    struct lwdaq_reply reply;
    uint8_t small[4]; /* the content, if no one else wants it */
    nanos *stamp;
    nanos expected; /* of the whole batch that this ends */
    void *tag;
};

struct link {
    const struct link_events *events;
    void *context;
    struct tracer tracer;
    struct dialer *dialer;
    struct wire *wire;
    struct timer *timer;
    enum link_state state;
    char password[64];
    uint32_t link_rate, version;

    STAILQ_HEAD(, awaited) awaited;
    size_t batches, bytes_awaited;
    nanos work_ahead, deadline;
    size_t bytes_sent, bytes_asked; /* in the batch being built */
};

static void send_request(struct link *link, const struct lwdaq_request *request)
{
    uint8_t frame[LWDAQ_MAX_REQUEST];
    size_t size = lwdaq_encode(request, frame);
    trace_request(&link->tracer, request);
    wire_write(link->wire, frame, size);
    link->bytes_sent += size;
}

static struct awaited *ask(struct link *link, const struct lwdaq_request *request, uint8_t *into,
                           uint32_t length)
{
    send_request(link, request);
    struct awaited *awaited = NEW(struct awaited);
    awaited->reply =
        (struct lwdaq_reply){.content = into ? into : awaited->small, .length = length};
    STAILQ_INSERT_TAIL(&link->awaited, awaited, entry);
    link->bytes_awaited += length + LWDAQ_OVERHEAD;
    link->bytes_asked += length + LWDAQ_OVERHEAD;
    return awaited;
}

static struct awaited *ask_version(struct link *link)
{
    return ask(link, &(struct lwdaq_request){.id = LWDAQ_VERSION_READ}, NULL, 4);
}

static struct awaited *ask_byte(struct link *link, uint8_t address, uint8_t *into)
{
    return ask(link, &(struct lwdaq_request){.id = LWDAQ_BYTE_READ, .address = address}, into, 1);
}

void link_write(struct link *link, uint8_t address, uint8_t value)
{
    send_request(
        link, &(struct lwdaq_request){.id = LWDAQ_BYTE_WRITE, .address = address, .value = value});
}

void link_poll(struct link *link, uint8_t address, uint8_t value)
{
    send_request(
        link, &(struct lwdaq_request){.id = LWDAQ_BYTE_POLL, .address = address, .value = value});
}

void link_read(struct link *link, uint8_t address, uint8_t *into)
{
    ask_byte(link, address, into);
}

void link_fetch(struct link *link, uint8_t address, uint8_t *into, uint32_t length)
{
    ask(link, &(struct lwdaq_request){.id = LWDAQ_STREAM_READ, .address = address, .count = length},
        into, length);
}

void link_stamp(struct link *link, nanos *into)
{
    ask_byte(link, REG_HARDWARE_ID, NULL)->stamp = into;
}

/* The oldest batch has its expected time, and the grace, from now. */
static void restart_deadline(struct link *link)
{
    const struct awaited *end = STAILQ_FIRST(&link->awaited);
    while (end && end->kind != AWAIT_BATCH_END)
        end = STAILQ_NEXT(end, entry);
    link->deadline = end ? clock_now() + end->expected + REPLY_GRACE : NEVER;
    timer_no_later_than(link->timer, link->deadline);
}

void link_commit(struct link *link, uint8_t address, uint8_t *into, nanos working, void *tag)
{
    ask_byte(link, address, into);
    struct awaited *end = ask_version(link);
    end->kind = AWAIT_BATCH_END;
    end->tag = tag;
    end->expected = MAX(working, transfer_time(link->bytes_sent, link->link_rate)) +
                    transfer_time(link->bytes_asked, link->link_rate);
    link->bytes_sent = link->bytes_asked = 0;
    link->work_ahead += end->expected;
    if (link->batches++ == 0)
        restart_deadline(link);
}

void link_flush(struct link *link)
{
    if (link->wire)
        wire_flush(link->wire);
}

bool link_has_room(const struct link *link)
{
    return link->bytes_awaited <= BYTES_AHEAD &&
           (link->batches < 2 || link->work_ahead < WORK_AHEAD);
}

void link_close(struct link *link)
{
    dialer_cancel(link->dialer);
    if (link->wire) {
        trace_line(&link->tracer, "close");
        wire_write(link->wire, &(uint8_t){LWDAQ_CLOSE}, 1);
        wire_flush(link->wire);
        wire_free(link->wire);
    }
    while (!STAILQ_EMPTY(&link->awaited)) {
        struct awaited *awaited = STAILQ_FIRST(&link->awaited);
        STAILQ_REMOVE_HEAD(&link->awaited, entry);
        free(awaited);
    }
    link->wire = NULL;
    link->state = LINK_CLOSED;
    link->batches = link->bytes_awaited = 0;
    link->work_ahead = 0;
    link->deadline = NEVER;
    timer_at(link->timer, NEVER);
}

static bool fail(struct link *link, enum link_fault fault, const char *cause)
{
    link_close(link);
    link->events->failed(link->context, fault, cause);
    return false;
}

/* Each of these returns false once the link has failed. */

static bool take_reply(struct link *link, const struct awaited *awaited)
{
    if (awaited->stamp)
        *awaited->stamp = clock_now();
    if (awaited->kind == AWAIT_LOGIN && awaited->small[0] == 0)
        return fail(link, FAULT_LOGIN, "the relay refused the password");
    if (awaited->kind == AWAIT_GREETING) {
        link->version = get_be32(awaited->small);
        link->state = LINK_OPEN;
        link->events->opened(link->context);
    } else if (awaited->kind == AWAIT_BATCH_END) {
        if (get_be32(awaited->small) != link->version)
            return fail(link, FAULT_BAD_REPLY, "the relay's replies are out of step");
        link->batches--;
        link->work_ahead -= awaited->expected;
        restart_deadline(link);
        link->events->batch_done(link->context, awaited->tag);
    }
    return true;
}

static bool take_bytes(struct link *link, const uint8_t *bytes, size_t length)
{
    for (size_t used; length; bytes += used, length -= used) {
        struct awaited *awaited = STAILQ_FIRST(&link->awaited);
        if (!awaited)
            return fail(link, FAULT_BAD_REPLY, "the relay sent a reply that nothing asked for");
        enum lwdaq_result result = lwdaq_reply_feed(&awaited->reply, bytes, length, &used);
        if (result != LWDAQ_OK && result != LWDAQ_NEED_MORE) {
            char cause[80];
            return fail(link, FAULT_BAD_REPLY,
                        text_format(cause, sizeof cause, "the relay sent a reply with %s",
                                    lwdaq_result_text(result)));
        }
        link->bytes_awaited -= used;
        if (result == LWDAQ_OK) {
            STAILQ_REMOVE_HEAD(&link->awaited, entry);
            bool alive = take_reply(link, awaited);
            free(awaited);
            if (!alive)
                return false;
        }
    }
    return true;
}

static bool take_input(struct link *link)
{
    uint8_t bytes[READ_SIZE];
    ssize_t length = wire_read(link->wire, bytes, sizeof bytes);
    if (length < 0) {
        bool unheard = link->state == LINK_GREETING && !*link->password;
        return fail(link, FAULT_CLOSED,
                    unheard ? "the relay closed the connection without an answer; it may be full, "
                              "or need a password"
                            : "the relay closed the connection");
    }
    if (length == 0)
        return true;
    /* A link slower than planned is not a dead one. */
    link->deadline = MAX(link->deadline, clock_now() + REPLY_GRACE);
    if (!take_bytes(link, bytes, (size_t)length))
        return false;
    if (link->bytes_awaited)
        wire_acknowledge(link->wire);
    return true;
}

static void on_ready(void *context)
{
    struct link *link = context;
    if (take_input(link))
        link->events->progressed(link->context);
}

static void on_deadline(void *context)
{
    struct link *link = context;
    /* If this process was held up, the reply may be here already. */
    if (!take_input(link))
        return;
    if (clock_now() >= link->deadline) {
        fail(link, FAULT_TIMEOUT, "the relay stopped answering");
        return;
    }
    timer_at(link->timer, link->deadline);
    link->events->progressed(link->context);
}

static void on_dialed(void *context, int fd, const char *cause)
{
    struct link *link = context;
    if (fd < 0) {
        fail(link, FAULT_CLOSED, cause);
        return;
    }
    link->wire = wire_new(link->tracer.shared->loop, fd, on_ready, link);
    link->state = LINK_GREETING;
    trace_line(&link->tracer, "open");
    if (*link->password) {
        struct lwdaq_request login = {.id = LWDAQ_LOGIN,
                                      .data = (const uint8_t *)link->password,
                                      .length = strlen(link->password) + 1};
        ask(link, &login, NULL, 1)->kind = AWAIT_LOGIN;
    }
    ask_version(link)->kind = AWAIT_GREETING;
    link->bytes_sent = link->bytes_asked = 0;
    wire_flush(link->wire);
    link->events->progressed(link->context);
}

void link_open(struct link *link, const struct relay_config *relay)
{
    text_format(link->tracer.label, sizeof link->tracer.label, "%s: the gateway", relay->name);
    text_format(link->password, sizeof link->password, "%s",
                relay->password ? relay->password : "");
    link->link_rate = relay->link_rate ? relay->link_rate : ASSUMED_LINK_RATE;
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

struct link *link_new(struct link_context *shared, const struct link_events *events, void *context)
{
    struct link *link = NEW(struct link);
    *link = (struct link){
        .events = events, .context = context, .tracer.shared = shared, .deadline = NEVER};
    STAILQ_INIT(&link->awaited);
    link->dialer = dialer_new(shared, on_dialed, link);
    link->timer = timer_new(shared->loop, on_deadline, link);
    return link;
}

void link_free(struct link *link)
{
    link_close(link);
    dialer_free(link->dialer);
    timer_free(link->timer);
    free(link);
}
