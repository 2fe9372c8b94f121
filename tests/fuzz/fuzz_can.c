/* Any frames: every request gets exactly one reply, and any frame can be described.
 *
 * An input is records of 13 bytes: a flag byte (length in the low four bits, 0x80 extended, 0x40
 * ends the pending operation first), a little-endian id, and eight bytes. A stand-in for the engine
 * lets the input decide when and how operations end. */
#include <assert.h>
#include <string.h>

#include "adapters/can/frame_text.h"
#include "adapters/can/responder.h"
#include "adapters/can/settings.h"
#include "gateway/base/log.h"
#include "gateway/engine/operations.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzz.h"

enum { RECORD = 13, EXTENDED = 0x80, FINISH = 0x40 };

static struct driver_config drivers[] = {{.number = 0}, {.number = 31}};
static struct config config = {.drivers = {[0] = &drivers[0], [31] = &drivers[1]},
                               .driver_span = 32};
static struct loop *loop;
static uint64_t replies;

static struct caller {
    enum result_code code;
    size_t length;
    void (*finished)(void *context);
    void *context;
} the_caller;

struct loop *engine_loop(const struct engine *engine)
{
    return loop;
}

const struct config *engine_config(const struct engine *engine)
{
    return &config;
}

const struct channel *engine_channel(const struct engine *engine, uint32_t number)
{
    static const struct channel channel = {.value = 21.5, .status = STATUS_ALL_WELL};
    return &channel;
}

uint16_t engine_health(const struct engine *engine)
{
    return HEALTH_RUNNING;
}

uint32_t engine_heartbeat(const struct engine *engine)
{
    return UINT32_MAX;
}

struct driver_status engine_driver(const struct engine *engine, uint32_t number)
{
    assert(config_driver(&config, number));
    return (struct driver_status){.state = DRIVER_UP, .hardware_id = (uint8_t)number};
}

struct caller *caller_new(struct engine *engine, const struct adapter_config *bus,
                          void (*finished)(void *context), void *context)
{
    the_caller = (struct caller){.finished = finished, .context = context};
    return &the_caller;
}

void caller_free(struct caller *caller)
{
}

enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer)
{
    if (caller->code == RESULT_PENDING)
        return RESULT_BUSY;
    caller->length = 0;
    return caller->code = operation->job == 14 ? RESULT_BAD_REQUEST : RESULT_PENDING;
}

enum result_code caller_code(const struct caller *caller)
{
    return caller->code;
}

/* At the end of the array, so that the sanitizer sees any read beyond it. */
const uint8_t *caller_result(const struct caller *caller, size_t *length)
{
    static const uint8_t bytes[UINT8_MAX];
    *length = caller->length;
    return bytes + sizeof bytes - caller->length;
}

static void finish(uint8_t length)
{
    if (the_caller.code != RESULT_PENDING)
        return;
    the_caller.code = length ? RESULT_DONE : RESULT_LINK_DOWN;
    the_caller.length = length;
    the_caller.finished(the_caller.context);
}

static void take_reply(struct can_transport *transport, const struct can_message *message,
                       enum can_priority priority, nanos deadline)
{
    struct hlp_route route;
    char text[CAN_FRAME_TEXT_SIZE];
    bool valid = hlp_decode_route(message, &route);
    assert(valid && route.node != HLP_BROADCAST && message->length <= CAN_MESSAGE_BYTES);
    assert(route.command == HLP_READ_REPLY ? message->length >= 1 : message->length >= 2);
    can_frame_text(message, &config, text);
    replies++;
}

static bool is_healthy(const struct can_transport *transport, char *text, size_t size)
{
    return true;
}

/* Worked out apart from the responder, for the nodes that the settings below give. */
static unsigned replies_due(struct hlp_route route, unsigned length)
{
    bool all = route.node == HLP_BROADCAST;
    if (length == 0 || (route.command != HLP_READ && route.command != HLP_WRITE))
        return 0;
    if (route.via == 0x20 || route.via == 0x3F)
        return all ? 8 : route.node >= 0x10 && route.node <= 0x17;
    if (route.via)
        return 0;
    return all ? 4 : strchr("\x20\x25\x3F\x40", route.node) != NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct can_transport_ops ops = {.send = take_reply, .health = is_healthy};
    static struct can_settings settings = {.driver_node = 0x20, .tray_node = 0x25};
    struct can_transport bus = {&ops, "fuzz", CAN_ASSUMED_BITRATE};
    struct adapter_config section = {.settings = &settings};
    log_set_threshold(LEVEL_ERROR);
    loop = loop ? loop : loop_new();
    struct can_responder *responder = responder_new(NULL, &section, &bus, &bus, "fuzz");
    uint64_t due = replies;
    for (; size >= RECORD; data += RECORD, size -= RECORD) {
        struct can_message message = {.extended = data[0] & EXTENDED,
                                      .length = (uint8_t)MIN(data[0] & 15, CAN_MESSAGE_BYTES)};
        message.id =
            get_le32(data + 1) & (message.extended ? CAN_LAST_EXTENDED_ID : CAN_LAST_STANDARD_ID);
        memcpy(message.data, data + 5, message.length);
        if (data[0] & FINISH)
            finish(data[RECORD - 1]);
        char text[CAN_FRAME_TEXT_SIZE];
        struct hlp_route route;
        can_frame_text(&message, &config, text);
        if (hlp_decode_route(&message, &route)) {
            due += replies_due(route, message.length);
            responder_receive(responder, route, &message, clock_now());
        }
    }
    while (responder_is_busy(responder))
        finish(1);
    assert(replies == due);
    responder_free(responder);
    return 0;
}
