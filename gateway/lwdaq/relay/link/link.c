#include "gateway/lwdaq/relay/link/link.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/base/wire.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "gateway/lwdaq/relay/link/parcels.h"
#include "gateway/lwdaq/relay/link/trace.h"
#include "proto/bytes.h"

#define REPLY_GRACE (2 * SECOND)
#define WORK_AHEAD (30 * MILLISECOND)
enum { BYTES_AHEAD = 8192, READ_SIZE = 65536 };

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
    struct tracer tracer;
    struct dialer *dialer;
    struct wire *wire;
    struct timer *timer;
    enum link_state state;
    char password[64];
    uint32_t link_rate, version;
    nanos round_trip;

    struct parcels parcels;
    struct backlog backlog;
    nanos deadline;
    nanos timed_deadline; /* of the timed part that the relay is in */
    bool timed_overdue;
};

static void add_request(struct link *link, const struct lwdaq_request *request)
{
    trace_request(&link->tracer, request);
    link->backlog.bytes_sent += parcels_add(&link->parcels, request);
}

static struct parcel *ask(struct link *link, enum parcel_kind kind,
                          const struct lwdaq_request *request, uint8_t *into, uint32_t length)
{
    add_request(link, request);
    struct parcel *parcel = parcels_close(&link->parcels, kind);
    parcel->reply = (struct lwdaq_reply){.content = into ? into : parcel->small, .length = length};
    link->backlog.bytes_awaited += length + LWDAQ_OVERHEAD;
    link->backlog.bytes_asked += length + LWDAQ_OVERHEAD;
    return parcel;
}

static struct parcel *ask_version(struct link *link, enum parcel_kind kind)
{
    return ask(link, kind, &(struct lwdaq_request){.id = LWDAQ_VERSION_READ}, NULL, 4);
}

static struct parcel *ask_byte(struct link *link, uint8_t address, uint8_t *into)
{
    struct lwdaq_request request = {.id = LWDAQ_BYTE_READ, .address = address};
    return ask(link, PARCEL_DATA, &request, into, 1);
}

static void tell(struct link *link, enum lwdaq_id id, uint8_t address, uint8_t value)
{
    if (parcels_are_full(&link->parcels))
        ask_version(link, PARCEL_RECEIPT);
    add_request(link, &(struct lwdaq_request){.id = id, .address = address, .value = value});
}

void link_write(struct link *link, uint8_t address, uint8_t value)
{
    tell(link, LWDAQ_BYTE_WRITE, address, value);
}

void link_write_wide(struct link *link, uint8_t address, unsigned width, uint32_t value)
{
    for (unsigned i = 0; i < width; i++)
        link_write(link, (uint8_t)(address + i), (uint8_t)(value >> 8 * (width - 1 - i)));
}

void link_poll(struct link *link, uint8_t address, uint8_t value)
{
    tell(link, LWDAQ_BYTE_POLL, address, value);
}

void link_read(struct link *link, uint8_t address, uint8_t *into)
{
    ask_byte(link, address, into);
}

void link_fetch(struct link *link, uint8_t address, uint8_t *into, uint32_t length)
{
    struct lwdaq_request request = {.id = LWDAQ_STREAM_READ, .address = address, .count = length};
    ask(link, PARCEL_DATA, &request, into, length);
}

void link_stamp(struct link *link, nanos *into)
{
    ask_version(link, PARCEL_RECEIPT)->stamp = into;
}

void link_begin_timed(struct link *link, nanos allowed)
{
    ask_version(link, PARCEL_RECEIPT);
    parcels_begin_timed(&link->parcels, allowed);
}

void link_end_timed(struct link *link, bool *late)
{
    ask_version(link, PARCEL_TIMED_END)->late = late;
}

/* The oldest batch has its expected time, and the grace, from now. */
static void restart_deadline(struct link *link)
{
    const struct parcel *end = parcels_first_of(&link->parcels, PARCEL_BATCH_END);
    link->deadline = end ? clock_now() + end->expected + REPLY_GRACE : NEVER;
    timer_no_later_than(link->timer, link->deadline);
}

nanos link_commit(struct link *link, uint8_t address, uint8_t *into, nanos working, void *tag)
{
    struct backlog *backlog = &link->backlog;
    ask_byte(link, address, into);
    struct parcel *end = ask_version(link, PARCEL_BATCH_END);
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

static void send_parcel(struct link *link, const struct parcel *parcel, nanos now)
{
    wire_write(link->wire, parcel->requests, parcel->size);
    if (parcel->allowed) {
        link->timed_overdue = false;
        link->timed_deadline = now + parcel->allowed;
        timer_no_later_than(link->timer, link->timed_deadline);
    }
    link->timed_overdue |= parcel->kind == PARCEL_TIMED_END && now > link->timed_deadline;
}

void link_flush(struct link *link)
{
    if (!link->wire)
        return;
    nanos now = clock_now();
    for (const struct parcel *parcel; (parcel = parcels_release(&link->parcels, now));)
        send_parcel(link, parcel, now);
    wire_flush(link->wire);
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

static void hang_up(struct link *link)
{
    trace_line(&link->tracer, "close");
    if (link->parcels.unanswered) {
        wire_reset(link->wire);
        return;
    }
    wire_write(link->wire, &(uint8_t){LWDAQ_CLOSE}, 1);
    wire_flush(link->wire);
    wire_free(link->wire);
}

void link_close(struct link *link)
{
    dialer_cancel(link->dialer);
    if (link->wire)
        hang_up(link);
    parcels_clear(&link->parcels);
    link->wire = NULL;
    link->state = LINK_CLOSED;
    link->backlog = (struct backlog){0};
    link->deadline = link->timed_deadline = link->round_trip = NEVER;
    timer_at(link->timer, NEVER);
}

static bool fail(struct link *link, enum link_fault fault, const char *cause)
{
    link_close(link);
    link->events->failed(link->context, fault, cause);
    return false;
}

static void end_batch(struct link *link, const struct parcel *end, nanos now)
{
    struct backlog *backlog = &link->backlog;
    backlog->batches--;
    backlog->expected -= end->expected;
    backlog->jobs_end = MIN(backlog->jobs_end, now + backlog->expected);
    restart_deadline(link);
    link->events->batch_done(link->context, end->tag);
}

/* Each of these returns false once the link has failed. */

static bool take_reply(struct link *link, const struct parcel *parcel, nanos now)
{
    link->round_trip = MIN(link->round_trip, now - parcel->sent_at);
    if (parcel->kind == PARCEL_LOGIN && parcel->small[0] == 0)
        return fail(link, FAULT_LOGIN, "the relay refused the password");
    if (parcel->kind > PARCEL_GREETING && get_be32(parcel->small) != link->version)
        return fail(link, FAULT_BAD_REPLY, "the relay's replies are out of step");
    if (parcel->stamp)
        *parcel->stamp = now;
    if (parcel->kind == PARCEL_GREETING) {
        link->version = get_be32(parcel->small);
        link->state = LINK_OPEN;
        link->events->opened(link->context);
    } else if (parcel->kind == PARCEL_TIMED_END) {
        *parcel->late |= link->timed_overdue;
        link->timed_deadline = NEVER;
    } else if (parcel->kind == PARCEL_BATCH_END) {
        end_batch(link, parcel, now);
    }
    return true;
}

static bool take_bytes(struct link *link, const uint8_t *bytes, size_t length, nanos now)
{
    for (size_t used; length; bytes += used, length -= used) {
        struct parcel *parcel = parcels_awaited(&link->parcels);
        if (!parcel)
            return fail(link, FAULT_BAD_REPLY, "the relay sent a reply that nothing asked for");
        enum lwdaq_result result = lwdaq_reply_feed(&parcel->reply, bytes, length, &used);
        if (result != LWDAQ_OK && result != LWDAQ_NEED_MORE) {
            char cause[80];
            return fail(link, FAULT_BAD_REPLY,
                        text_format(cause, sizeof cause, "the relay sent a reply with %s",
                                    lwdaq_result_text(result)));
        }
        link->backlog.bytes_awaited -= used;
        if (result == LWDAQ_OK) {
            parcels_answered(&link->parcels);
            bool alive = take_reply(link, parcel, now);
            free(parcel);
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
    nanos now = clock_now();
    link->deadline = MAX(link->deadline, now + REPLY_GRACE);
    if (!take_bytes(link, bytes, (size_t)length, now))
        return false;
    if (link->parcels.unsent)
        link_flush(link);
    if (link->backlog.bytes_awaited)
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
        ask(link, PARCEL_LOGIN, &login, NULL, 1);
    }
    ask_version(link, PARCEL_GREETING);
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
    parcels_init(&link->parcels);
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
