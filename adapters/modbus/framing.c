#include "adapters/modbus/framing.h"

#include "adapters/modbus/echo.h"
#include "proto/bytes.h"

const char *const framing_names[] = {"tcp", "rtu", NULL};

static struct mb_range units_of(const struct modbus *modbus)
{
    uint32_t pages = register_pages(engine_config(modbus->server.engine));
    return (struct mb_range){(uint16_t)modbus->settings->unit, (uint16_t)pages};
}

/* Writes the reply's PDU, and returns its length. */
static size_t answer(const struct modbus *modbus, const struct mb_frame *frame, const char *peer,
                     uint8_t *reply)
{
    struct mb_range units = units_of(modbus);
    bool any_unit = frame->unit == MB_BROADCAST || frame->unit == MB_THIS_SERVER;
    uint32_t page = any_unit ? 0 : (uint32_t)frame->unit - units.first;
    if (page >= units.count)
        return mb_exception_reply(frame->pdu[0], MB_NO_SUCH_UNIT, reply);
    struct modbus_call call = {&modbus->server, modbus->library, page, peer, reply};
    return functions_answer(&call, frame->pdu, frame->length);
}

static enum verdict verdict_of(const uint8_t *reply)
{
    return reply[0] & MB_EXCEPTION_FLAG ? VERDICT_REFUSED : VERDICT_SERVED;
}

/* An RTU request can pass for the whole or the start of a TCP one. */
static bool looks_like_rtu(const struct exchange *exchange, enum mb_scan found)
{
    if (found == MB_FRAME && exchange->used > MB_TCP_HEADER + 1)
        return false;
    return found == MB_DAMAGED || mb_rtu_is_request(exchange->bytes, exchange->length);
}

static enum verdict serve_tcp(void *context, struct exchange *exchange)
{
    struct modbus *modbus = context;
    struct mb_frame frame;
    enum mb_scan found = mb_tcp_scan(exchange->bytes, exchange->length, &frame);
    exchange->used = frame.used;
    if (looks_like_rtu(exchange, found))
        warn_seldom(&modbus->framing_log,
                    "%s: what %s sends is not Modbus TCP; if it passes on RTU frames, as a serial "
                    "server does, set `framing = rtu`",
                    modbus->server.config->label, exchange->peer);
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? VERDICT_HANG_UP : VERDICT_NONE;
    uint8_t *pdu = exchange->reply + MB_TCP_HEADER;
    size_t length = answer(modbus, &frame, exchange->peer, pdu);
    exchange->reply_length = mb_tcp_wrap(exchange->reply, frame.transaction, frame.unit, length);
    return verdict_of(pdu);
}

static bool skip_echo(struct modbus *modbus, struct exchange *exchange, struct echo_time time)
{
    struct echo *echo = exchange->state;
    bool was_known = echo->known;
    exchange->used = echo_length(echo, exchange->bytes, exchange->length, time);
    if (echo->known && !was_known)
        warn_seldom(&modbus->echo_log, "%s: %s returns what the gateway sends; set `echo = yes`",
                    modbus->server.config->label, exchange->peer);
    return exchange->used;
}

static enum verdict serve_rtu(struct modbus *modbus, struct exchange *exchange, nanos character)
{
    struct echo_time time = {clock_now(), character};
    if (skip_echo(modbus, exchange, time))
        return VERDICT_NONE;
    struct mb_frame frame;
    enum mb_scan found =
        mb_rtu_scan(exchange->bytes, exchange->length, exchange->silent, units_of(modbus), &frame);
    exchange->used = frame.used;
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? VERDICT_DAMAGED : VERDICT_NONE;
    uint8_t *pdu = exchange->reply + MB_RTU_HEADER;
    size_t length = echo_needs_trial(exchange->state, exchange->bytes, frame.used, time)
                        ? mb_exception_reply(frame.pdu[0], MB_SERVER_BUSY, pdu)
                        : answer(modbus, &frame, exchange->peer, pdu);
    if (frame.unit != MB_BROADCAST) {
        exchange->reply_length = mb_rtu_wrap(exchange->reply, frame.unit, length);
        echo_expect(exchange->state, exchange->reply, exchange->reply_length, time);
    }
    return verdict_of(pdu);
}

static const struct serial_settings *serial_of(const struct modbus *modbus)
{
    return &modbus->settings->registers.streams.serial;
}

static enum verdict serve_serial(void *context, struct exchange *exchange)
{
    struct modbus *modbus = context;
    ((struct echo *)exchange->state)->known |= modbus->settings->echo;
    return serve_rtu(modbus, exchange, serial_character_time(serial_of(modbus)));
}

static bool looks_like_tcp(const struct exchange *exchange)
{
    struct mb_frame frame;
    struct mb_request request;
    return mb_tcp_scan(exchange->bytes, exchange->length, &frame) == MB_FRAME &&
           mb_decode(frame.pdu, frame.length, &request) == MB_OK;
}

static enum verdict serve_rtu_over_tcp(void *context, struct exchange *exchange)
{
    struct modbus *modbus = context;
    ((struct echo *)exchange->state)->known |= modbus->settings->echo && !serial_of(modbus)->path;
    enum verdict verdict = serve_rtu(modbus, exchange, 0);
    if (verdict == VERDICT_DAMAGED && looks_like_tcp(exchange))
        warn_seldom(&modbus->framing_log,
                    "%s: %s speaks Modbus TCP; give it a section without `framing = rtu`",
                    modbus->server.config->label, exchange->peer);
    return verdict;
}

struct stream_protocol framing_for_listen(struct modbus *modbus)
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

struct stream_protocol framing_for_serial(struct modbus *modbus)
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
