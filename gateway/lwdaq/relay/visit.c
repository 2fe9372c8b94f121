#include "gateway/lwdaq/relay/visit.h"

#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

/* After a client has died, its last jobs may still take a second each. */
#define LINGER (2 * SECOND)
enum { BUFFERED = 65536, ROUNDS_PER_TURN = 16 };

ssize_t guest_read(struct guest *guest)
{
    ssize_t length =
        wire_read(guest->wire, guest->input + guest->held, GUEST_INPUT_SIZE - guest->held);
    if (length > 0) {
        guest->held += (size_t)length;
        wire_acknowledge(guest->wire); /* the makers' client has Nagle's algorithm on */
    }
    return length;
}

void visit_init(struct visit *visit, struct guest *guest, const struct tracer *tracer,
                uint32_t base)
{
    *visit = (struct visit){.guest = guest, .tracer = tracer};
    put_be32(visit->base, base);
}

void visit_connect(struct visit *visit, struct wire *relay, nanos now)
{
    visit->state = VISIT_PASSING;
    visit->relay = relay;
    visit->moved_at = now;
    trace_line(visit->tracer, "open");
}

static void note_write(struct visit *visit, const struct relay_config *config, uint32_t address,
                       uint8_t value)
{
    if (address >= REG_BASE && address < REG_BASE + 4)
        visit->base[address - REG_BASE] = value;
    if (address != REG_DEVICE_ADDRESS || value >= DEVICE_ADDRESSES)
        return;
    for (size_t i = 0; i < config->driver_count; i++)
        if (!config->drivers[i]->has_base || config->drivers[i]->base == get_be32(visit->base))
            visit->departure.selected[i][value] = true;
}

static const char *refusal(struct visit *visit, const struct relay_config *config,
                           const struct lwdaq_request *request)
{
    if (request->id == LWDAQ_LOGIN && config->password) {
        size_t length = strnlen((const char *)request->data, request->length);
        visit->knows_password =
            length == strlen(config->password) && !memcmp(request->data, config->password, length);
    }
    if (lwdaq_is_administration(request->id) && !config->simulated && !config->admin)
        return "reading or writing the relay's configuration, or restarting it, needs admin = yes";
    /* The relay's configuration holds its password. */
    if (request->id == LWDAQ_CONFIG_READ && config->password && !visit->knows_password)
        return "it must log in before it reads the relay's configuration";
    return NULL;
}

/* The relay closes when it gets this far, which shows that it has run all that came before. */
static void drain(struct visit *visit, nanos now)
{
    wire_write(visit->relay, &(uint8_t){LWDAQ_CLOSE}, 1);
    visit->state = VISIT_DRAINING;
    visit->moved_at = now;
}

static enum offence forward_requests(struct visit *visit, const struct relay_config *config,
                                     nanos now)
{
    struct guest *guest = visit->guest;
    struct lwdaq_request request;
    enum lwdaq_result result;
    const char *refused = NULL;
    size_t at = 0, used;
    while ((result = lwdaq_decode(guest->input + at, guest->held - at, &request, &used)) ==
               LWDAQ_OK &&
           !(refused = refusal(visit, config, &request))) {
        uint8_t frame[LWDAQ_MAX_REQUEST];
        wire_write(visit->relay, frame, lwdaq_encode(&request, frame));
        trace_request(visit->tracer, &request);
        if (request.id == LWDAQ_BYTE_WRITE)
            note_write(visit, config, request.address & 0xff, request.value);
        visit->moved_at = now;
        at += used;
    }
    memmove(guest->input, guest->input + at, guest->held -= at);
    if (result == LWDAQ_NEED_MORE)
        return OFFENCE_NONE;
    drain(visit, now);
    visit->departure.orderly = result == LWDAQ_CLOSED;
    if (result == LWDAQ_CLOSED)
        return OFFENCE_NONE;
    text_format(visit->complaint, sizeof visit->complaint, "%s%s",
                refused ? refused : "it sent a message with ",
                refused ? "" : lwdaq_result_text(result));
    return refused ? OFFENCE_FORBIDDEN : OFFENCE_MALFORMED;
}

static enum offence pass_requests(struct visit *visit, const struct relay_config *config, nanos now)
{
    struct guest *guest = visit->guest;
    enum offence offence = OFFENCE_NONE;
    if (visit->state == VISIT_PASSING)
        offence = forward_requests(visit, config, now);
    if (visit->state == VISIT_PASSING && wire_unsent(visit->relay) < BUFFERED) {
        if (guest_read(guest) < 0)
            drain(visit, now);
        else
            offence = forward_requests(visit, config, now);
    }
    wire_flush(visit->relay);
    /* After the end, input is read and dropped: closing on unread bytes would lose replies. */
    if (visit->state == VISIT_DRAINING)
        wire_read(guest->wire, guest->input, GUEST_INPUT_SIZE);
    wire_want_input(guest->wire,
                    visit->state == VISIT_DRAINING || wire_unsent(visit->relay) < BUFFERED);
    return offence;
}

static void pass_replies(struct visit *visit, nanos now)
{
    struct wire *guest = visit->guest->wire;
    for (int round = 0; round < ROUNDS_PER_TURN && wire_unsent(guest) < BUFFERED; round++) {
        uint8_t bytes[BUFFERED];
        ssize_t length = wire_read(visit->relay, bytes, sizeof bytes);
        visit->relay_ended = length < 0;
        if (length <= 0)
            break;
        visit->departure.answered = true;
        if (!wire_error(guest))
            visit->moved_at = now;
        wire_write(guest, bytes, (size_t)length);
        wire_flush(guest);
        wire_acknowledge(visit->relay);
    }
    wire_want_input(visit->relay, wire_unsent(guest) < BUFFERED);
}

enum offence visit_serve(struct visit *visit, const struct relay_config *config, nanos now)
{
    enum offence offence = pass_requests(visit, config, now);
    pass_replies(visit, now);
    return offence;
}

bool visit_is_over(const struct visit *visit)
{
    return visit->relay_ended && !wire_unsent(visit->guest->wire);
}

nanos visit_deadline(const struct visit *visit, const struct relay_config *config)
{
    bool died = visit->state == VISIT_DRAINING && !visit->departure.orderly;
    return visit->moved_at + (died ? MIN(config->client_timeout, LINGER) : config->client_timeout);
}

void visit_end(struct visit *visit)
{
    if (visit->relay)
        trace_line(visit->tracer, "close");
    /* A guest may have left the relay waiting for a job, behind more bytes than it can take in. */
    if (visit->relay_ended)
        wire_free(visit->relay);
    else
        wire_reset(visit->relay);
    visit->departure.orderly &= visit->relay_ended;
}
