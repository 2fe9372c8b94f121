/* Requests and replies in their frames: Modbus TCP, and RTU on a serial line or over TCP. */
#include <string.h>

#include "adapters/modbus/server.h"
#include "gateway/base/clock.h"
#include "proto/bytes.h"
#include "proto/modbus.h"

/* An RTU line that may return what we send, as many two-wire adapters do.
 *
 * Most replies are no requests, so their echo is easy to recognise. But the reply to a write of one
 * coil or register equals its request, and its echo looks like a master that repeats itself. After
 * many repeats one is therefore answered "busy", which only an echo sends back. */

enum { ECHO_FRAMES = 8 };

/* One line's. Zeroed at first. */
struct echo {
    bool known; /* the line echoes */
    struct sent_frame {
        nanos time;
        size_t length; /* 0 once it has come back */
        uint8_t bytes[MB_MAX_RTU_FRAME];
    } sent[ECHO_FRAMES];
    unsigned next;
    unsigned repeat_score, echo_tests;
};

/* `character` is the time that one takes on the line; 0 if unknown. */
struct echo_time {
    nanos now, character;
};

/* Covers a USB adapter's or serial server's delay, and a busy loop. */
#define MAX_DELAY SECOND

/* A repeat adds 1 to the score, or more if it came too soon for the line to have carried both
 * frames. Each test that finds a real master raises the limit, so that it rarely gets "busy" again.
 */
enum { TOO_SOON = 4, FIRST_SCORE_LIMIT = 32, LIMIT_SHIFT = 6, MAX_ECHO_TESTS = 4 };

static void echo_expect(struct echo *echo, const uint8_t *frame, size_t length,
                        struct echo_time time)
{
    struct sent_frame *sent = &echo->sent[echo->next++ % ECHO_FRAMES];
    sent->time = time.now;
    sent->length = length;
    memcpy(sent->bytes, frame, length);
}

static nanos time_on_line(const struct sent_frame *sent, struct echo_time time)
{
    return (nanos)sent->length * time.character;
}

/* The oldest reply that may still come back, and with which the bytes begin. */
static struct sent_frame *find_sent(struct echo *echo, const uint8_t *bytes, size_t length,
                                    struct echo_time time)
{
    for (unsigned i = 0; i < ECHO_FRAMES; i++) {
        struct sent_frame *sent = &echo->sent[(echo->next + i) % ECHO_FRAMES];
        if (sent->length && sent->length <= length &&
            time.now - sent->time < 2 * time_on_line(sent, time) + MAX_DELAY &&
            memcmp(bytes, sent->bytes, sent->length) == 0)
            return sent;
    }
    return NULL;
}

/* How many of the first bytes are a reply that has come back. May find out that the line echoes. */
static size_t echo_length(struct echo *echo, const uint8_t *bytes, size_t length,
                          struct echo_time time)
{
    for (size_t noise = 0; noise < MIN(length, (size_t)MB_GLITCH_BYTES + 1); noise++) {
        struct sent_frame *sent = find_sent(echo, bytes + noise, length - noise, time);
        if (sent && (echo->known || !mb_rtu_is_request(sent->bytes, sent->length))) {
            size_t used = noise + sent->length;
            sent->length = 0;
            echo->known = true;
            return used;
        }
    }
    return 0;
}

/* Called for each request. True if it is the one to answer "busy". */
static bool echo_needs_test(struct echo *echo, const uint8_t *frame, size_t length,
                            struct echo_time time)
{
    struct sent_frame *sent = find_sent(echo, frame, length, time);
    if (!sent) {
        echo->repeat_score = 0;
        return false;
    }
    echo->repeat_score += time.now - sent->time < 2 * time_on_line(sent, time) ? TOO_SOON : 1;
    sent->length = 0;
    if (echo->repeat_score < (unsigned)FIRST_SCORE_LIMIT << LIMIT_SHIFT * echo->echo_tests)
        return false;
    echo->repeat_score = 0;
    echo->echo_tests += echo->echo_tests < MAX_ECHO_TESTS;
    return true;
}

/* Frames. */

const char *const framing_names[] = {"tcp", "rtu", NULL};

static struct mb_range units_of(const struct modbus_server *modbus)
{
    uint32_t pages =
        modbus->settings->map_file ? 1 : register_pages(engine_config(modbus->server.engine));
    return (struct mb_range){(uint16_t)modbus->settings->unit, (uint16_t)pages};
}

/* Writes the reply's PDU, and returns its length. */
static size_t answer(struct modbus_server *modbus, const struct mb_frame *frame, const char *peer,
                     uint8_t *reply)
{
    struct mb_range units = units_of(modbus);
    bool any_unit = frame->unit == MB_BROADCAST || frame->unit == MB_THIS_SERVER;
    uint32_t page = any_unit ? 0 : (uint32_t)frame->unit - units.first;
    if (page >= units.count)
        return mb_exception_reply(frame->pdu[0], MB_NO_SUCH_UNIT, reply);
    struct modbus_call call = {modbus, page, peer, reply};
    return modbus_answer(&call, frame->pdu, frame->length);
}

static enum stream_result verdict_of(const uint8_t *reply)
{
    return reply[0] & MB_EXCEPTION_FLAG ? STREAM_REFUSED : STREAM_SERVED;
}

/* An RTU request can pass for the whole or the start of a TCP one. */
static bool looks_like_rtu(const struct stream_request *input, enum mb_scan found)
{
    if (found == MB_FRAME && input->used > MB_TCP_HEADER + 1)
        return false;
    return found == MB_DAMAGED || mb_rtu_is_request(input->bytes, input->length);
}

static enum stream_result serve_tcp(void *context, struct stream_request *input)
{
    struct modbus_server *modbus = context;
    struct mb_frame frame;
    enum mb_scan found = mb_tcp_scan(input->bytes, input->length, &frame);
    input->used = frame.used;
    if (looks_like_rtu(input, found))
        log_warning_throttled(
            &modbus->framing_log,
            "%s: what %s sends is not Modbus TCP; if it passes on RTU frames, as a serial "
            "server does, set `framing = rtu`",
            modbus->server.config->label, input->peer);
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? STREAM_HANG_UP : STREAM_NONE;
    uint8_t *pdu = input->reply + MB_TCP_HEADER;
    size_t length = answer(modbus, &frame, input->peer, pdu);
    input->reply_length = mb_tcp_wrap(input->reply, frame.transaction, frame.unit, length);
    return verdict_of(pdu);
}

static bool skip_echo(struct modbus_server *modbus, struct stream_request *input,
                      struct echo_time time)
{
    struct echo *echo = input->state;
    bool was_known = echo->known;
    input->used = echo_length(echo, input->bytes, input->length, time);
    if (echo->known && !was_known)
        log_warning_throttled(&modbus->echo_log,
                              "%s: %s returns what the gateway sends; set `echo = yes`",
                              modbus->server.config->label, input->peer);
    return input->used;
}

static enum stream_result serve_rtu(struct modbus_server *modbus, struct stream_request *input,
                                    nanos character)
{
    struct echo_time time = {clock_now(), character};
    if (skip_echo(modbus, input, time))
        return STREAM_NONE;
    struct mb_frame frame;
    enum mb_scan found =
        mb_rtu_scan(input->bytes, input->length, input->silent, units_of(modbus), &frame);
    input->used = frame.used;
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? STREAM_DAMAGED : STREAM_NONE;
    uint8_t *pdu = input->reply + MB_RTU_HEADER;
    size_t length = echo_needs_test(input->state, input->bytes, frame.used, time)
                        ? mb_exception_reply(frame.pdu[0], MB_SERVER_BUSY, pdu)
                        : answer(modbus, &frame, input->peer, pdu);
    if (frame.unit != MB_BROADCAST) {
        input->reply_length = mb_rtu_wrap(input->reply, frame.unit, length);
        echo_expect(input->state, input->reply, input->reply_length, time);
    }
    return verdict_of(pdu);
}

static const struct serial_settings *serial_of(const struct modbus_server *modbus)
{
    return &modbus->settings->registers.streams.serial;
}

static enum stream_result serve_serial(void *context, struct stream_request *input)
{
    struct modbus_server *modbus = context;
    ((struct echo *)input->state)->known |= modbus->settings->echo;
    return serve_rtu(modbus, input, serial_character_time(serial_of(modbus)));
}

static bool looks_like_tcp(const struct stream_request *input)
{
    struct mb_frame frame;
    struct mb_request request;
    return mb_tcp_scan(input->bytes, input->length, &frame) == MB_FRAME &&
           mb_decode(frame.pdu, frame.length, &request) == MB_OK;
}

static enum stream_result serve_rtu_over_tcp(void *context, struct stream_request *input)
{
    struct modbus_server *modbus = context;
    ((struct echo *)input->state)->known |= modbus->settings->echo && !serial_of(modbus)->path;
    enum stream_result result = serve_rtu(modbus, input, 0);
    if (result == STREAM_DAMAGED && looks_like_tcp(input))
        log_warning_throttled(&modbus->framing_log,
                              "%s: %s speaks Modbus TCP; give it a section without `framing = rtu`",
                              modbus->server.config->label, input->peer);
    return result;
}

struct stream_protocol framing_for_listen(struct modbus_server *modbus)
{
    if (modbus->settings->framing == FRAMING_TCP)
        return (struct stream_protocol){serve_tcp, .context = modbus};
    return (struct stream_protocol){
        .serve = serve_rtu_over_tcp,
        .context = modbus,
        .state_size = sizeof(struct echo),
        .frame_gap = modbus->settings->frame_gap,
    };
}

struct stream_protocol framing_for_serial(struct modbus_server *modbus)
{
    nanos character = serial_character_time(serial_of(modbus));
    return (struct stream_protocol){
        .serve = serve_serial,
        .context = modbus,
        .state_size = sizeof(struct echo),
        /* A UART hands over its bytes in bursts of up to 16. */
        .frame_gap = MAX(modbus->settings->frame_gap, 20 * character),
        .reply_delay = MAX(character * 7 / 2, 1750 * MICROSECOND),
    };
}
