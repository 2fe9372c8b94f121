#include "adapters/can/requests.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/can/transport.h"
#include "proto/bytes.h"

enum { RESULT_PAGE = 7 };
enum { ANY_ROLE = ROLE_HUB | ROLE_DRIVER | ROLE_SOCKET | ROLE_TRAY, ANY_LENGTH = 0 };

/* The reply starts as a refusal: the address alone, or the address and HLP_INVALID. */
struct call {
    struct can_node_state *state;
    const struct can_request *request;
    struct can_message *reply;
    struct operation *operation;
    bool operates;
};

static void reply_add(struct can_message *reply, uint32_t value, unsigned bytes)
{
    for (unsigned i = 0; i < bytes; i++, value >>= 8)
        reply->data[reply->length++] = (uint8_t)value;
}

static void set_status(struct call *call, enum hlp_status status)
{
    call->reply->data[1] = (uint8_t)status;
}

static void operate(struct call *call, struct operation operation)
{
    *call->operation = operation;
    call->operates = true;
}

struct hlp_reading reading_of_channel(const struct channel *channel, uint16_t number)
{
    return (struct hlp_reading){number, channel->status, (uint8_t)channel->readings,
                                (float)channel->value};
}

static void read_channel(struct call *call)
{
    uint16_t number = get_le16(call->request->data + 1);
    struct hlp_reading reading =
        reading_of_channel(engine_channel(call->state->engine, number), number);
    hlp_put_read_reply(call->reply->data, &reading);
    call->reply->length = CAN_MESSAGE_BYTES;
}

static void read_outcome(struct call *call)
{
    size_t length;
    caller_result(call->state->caller, &length);
    reply_add(call->reply, caller_code(call->state->caller), 1);
    reply_add(call->reply, (uint32_t)length, 4);
}

static void read_result(struct call *call)
{
    size_t length, offset = get_le32(call->request->data) >> 8;
    const uint8_t *bytes = caller_result(call->state->caller, &length);
    for (size_t i = offset; i < MIN(length, offset + RESULT_PAGE); i++)
        reply_add(call->reply, bytes[i], 1);
}

static void read_health(struct call *call)
{
    const struct engine *engine = call->state->engine;
    reply_add(call->reply, engine_health(engine), 1);
    reply_add(call->reply, engine_config(engine)->map_checksum, 4);
    reply_add(call->reply, engine_heartbeat(engine), 2);
}

static void add_to_block(struct call *call)
{
    const struct can_request *request = call->request;
    set_status(call, hlp_block_add(&call->state->block, request->data + 1, request->length - 1U));
}

static void start_block(struct call *call)
{
    hlp_block_start(&call->state->block);
    add_to_block(call);
}

static void end_block(struct call *call)
{
    struct hlp_block *block = &call->state->block;
    enum hlp_status status = hlp_block_end(block);
    set_status(call, status);
    if (status != HLP_OK)
        return;
    reply_add(call->reply, block->length, 2);
    reply_add(call->reply, hlp_sum(block->bytes, block->length), 4);
}

static void refuse_target(struct call *call)
{
    set_status(call, call->state->block.state == BLOCK_ENDED ? HLP_UNKNOWN_TARGET : HLP_NO_BLOCK);
}

static void run_block(struct call *call)
{
    const struct hlp_block *block = &call->state->block;
    if (block->state != BLOCK_ENDED)
        set_status(call, HLP_NO_BLOCK);
    else if (block->length != HLP_OPERATION_BYTES)
        set_status(call, HLP_WRONG_LENGTH);
    else
        operate(call, hlp_get_operation(block->bytes));
}

static void acquire(struct call *call)
{
    operate(call, (struct operation){.kind = OPERATION_ACQUIRE,
                                     .target = get_le16(call->request->data + 1)});
}

static void access_register(struct call *call)
{
    const struct can_request *request = call->request;
    bool writes = request->route.command == HLP_WRITE;
    operate(call, (struct operation){
                      .kind = writes ? OPERATION_WRITE_REGISTER : OPERATION_READ_REGISTER,
                      .target = request->driver,
                      .job = request->data[1],
                      .value = writes ? request->data[2] : 0,
                  });
}

/* A branch above 15 would spill into the socket's bits. It becomes 0, which is refused. */
static struct operation job_at(const struct can_request *request, uint8_t job)
{
    unsigned socket = request->route.node - HLP_FIRST_BOARD + 1U, branch = request->data[1];
    return (struct operation){
        .kind = OPERATION_JOB,
        .target = request->driver,
        .device = (uint16_t)(socket * 16 + (branch <= BRANCH_COUNT ? branch : 0)),
        .job = job,
    };
}

static void run_job(struct call *call)
{
    const uint8_t *data = call->request->data;
    struct operation operation = job_at(call->request, data[2]);
    operation.type = data[3];
    operation.element = data[4];
    operation.value = get_le16(data + 5);
    operate(call, operation);
}

static void time_loop(struct call *call)
{
    struct operation operation = job_at(call->request, JOB_LOOP);
    operation.value = WORD_WAKE;
    operation.settle_ms = 1;
    operate(call, operation);
}

/* The state of the driver behind the node. A hub has no driver, so it is always up. */
static struct driver_status driver_status_of_node(const struct call *call)
{
    const struct can_transport *tray = call->state->tray;
    if (call->request->role & (ROLE_DRIVER | ROLE_SOCKET))
        return engine_driver(call->state->engine, call->request->driver);
    char unused[1] = "";
    bool up = call->request->role == ROLE_HUB || tray->ops->health(tray, unused, sizeof unused);
    return (struct driver_status){.state = up ? DRIVER_UP : DRIVER_DOWN};
}

static void read_state(struct call *call)
{
    reply_add(call->reply, driver_status_of_node(call).state, 1);
}

static void read_board_status(struct call *call)
{
    const struct engine *engine = call->state->engine;
    read_state(call);
    reply_add(call->reply, engine_health(engine), 1);
    reply_add(call->reply, driver_status_of_node(call).switched_off, 1);
    reply_add(call->reply, engine_config(engine)->map_checksum, 4);
}

static void read_firmware(struct call *call)
{
    struct driver_status driver = driver_status_of_node(call);
    if (call->request->role & (ROLE_HUB | ROLE_TRAY)) {
        char *part = LWGATE_VERSION;
        for (int i = 0; i < 3; i++, part += *part == '.')
            reply_add(call->reply, (uint32_t)strtoul(part, &part, 10), 1);
    } else if (driver.hardware_id) {
        reply_add(call->reply, driver.hardware_id, 1);
        reply_add(call->reply, driver.hardware_version, 1);
        reply_add(call->reply, driver.firmware, 1);
    }
}

static void read_serial(struct call *call)
{
    const struct can_request *request = call->request;
    for (const char *letter = HLP_MAKER; *letter; letter++)
        reply_add(call->reply, (uint8_t)*letter, 1);
    reply_add(call->reply, request->role, 1);
    reply_add(call->reply, request->driver, 1);
    reply_add(call->reply, request->route.via, 1);
    reply_add(call->reply, request->route.node, 1);
}

static void read_switches(struct call *call)
{
    reply_add(call->reply, call->request->route.node, 1);
}

static void read_uptime(struct call *call)
{
    reply_add(call->reply, engine_heartbeat(call->state->engine), 4);
}

static const struct address {
    unsigned roles;
    enum hlp_command command;
    uint8_t first, last; /* `last` is 0 for a single address */
    uint8_t length;      /* of the request, with its address */
    void (*serve)(struct call *call);
    const char *arguments, *reply, *meaning;
} addresses[] = {
    {ROLE_HUB, HLP_READ, HLP_CHANNEL, 0, 3, read_channel, " n:2", "n:2 float:4 status",
     "Channel n. With no such channel: NaN and status 30"},
    {ROLE_HUB, HLP_WRITE, HLP_CHANNEL, 0, 3, acquire, " i:2", "result",
     "Acquires instrument i. Needs `measure`"},
    {ROLE_HUB, HLP_READ, HLP_OUTCOME, 0, 1, read_outcome, "", "code length:4",
     "The last operation on any node of this bus"},
    {ROLE_HUB, HLP_READ, HLP_RESULT, 0, 4, read_result, " offset:3", "bytes",
     "Up to 7 bytes of its result"},
    {ROLE_HUB, HLP_READ, HLP_HEALTH, 0, 1, read_health, "", "health checksum:4 heartbeat:2",
     "Health bits, map checksum, and seconds since the start"},
    {ROLE_HUB, HLP_WRITE, HLP_BLOCK_START, 0, ANY_LENGTH, start_block, " bytes", "result",
     "Starts a block with 0 to 7 bytes, and discards the one before"},
    {ROLE_HUB, HLP_WRITE, HLP_BLOCK_DATA, 0, ANY_LENGTH, add_to_block, " bytes", "result",
     "Adds up to 7 bytes. A block holds 256"},
    {ROLE_HUB, HLP_WRITE, HLP_BLOCK_END, 0, 1, end_block, "", "00 count:2 sum:4",
     "Ends the block; `30 02` if none is open"},
    {ROLE_HUB, HLP_WRITE, HLP_OPERATE, 0, 1, run_block, "", "result",
     "Runs the operation in the block, which stays for another run"},
    {ROLE_HUB, HLP_WRITE, 0x40, 0x4C, ANY_LENGTH, refuse_target, "", "result",
     "Real boards take a block at these. Here the result is 04, or 02 if no block has ended"},
    {ROLE_HUB, HLP_WRITE, 0x4E, 0, ANY_LENGTH, refuse_target, "", "result", "Likewise"},
    {ROLE_DRIVER, HLP_READ, HLP_DRIVER, 0, 2, access_register, " register", "register value",
     "Reads a byte of the driver's registers. Needs `control`"},
    {ROLE_DRIVER, HLP_WRITE, HLP_DRIVER, 0, 3, access_register, " register value", "result",
     "Writes one. Needs `control`"},
    {ROLE_SOCKET, HLP_WRITE, HLP_JOB, 0, 7, run_job, " branch job type element command:2", "result",
     "Runs a job once, with delay 0. Needs `control`"},
    {ROLE_SOCKET, HLP_READ, HLP_LOOP, 0, 2, time_loop, " branch", "loop_ns:2",
     "Times the cable; 3125 or more means no device. Needs `control`"},
    {ANY_ROLE, HLP_READ, HLP_BOARD_STATUS, 0, 1, read_board_status, "",
     "state health off checksum:4",
     "As B4 and 67; `off` is 1 if an operator has switched the driver's device power off"},
    {ANY_ROLE, HLP_READ, HLP_FIRMWARE, 0, 1, read_firmware, "", "a b c",
     "lwgate's version; for a driver or a socket, the driver's id, hardware version and "
     "firmware, once known"},
    {ANY_ROLE, HLP_READ, HLP_SERIAL, 0, 1, read_serial, "", "4C 57 47 role d via node",
     "`LWG`, and 1 hub, 2 driver, 4 socket or 8 tray; d is the driver's number"},
    {ANY_ROLE, HLP_READ, HLP_SWITCHES, 0, 1, read_switches, "", "node", "The node's number"},
    {ANY_ROLE, HLP_READ, HLP_STATE, 0, 1, read_state, "", "state",
     "The driver or the tray's bus: 1 up, 2 down, 3 busy. Broadcast, it finds every node"},
    {ANY_ROLE, HLP_READ, HLP_UPTIME, 0, 1, read_uptime, "", "seconds:4", "Since the start"},
};

static bool matches(const struct address *address, const struct can_request *request)
{
    return (address->roles & request->role) && address->command == request->route.command &&
           request->data[0] >= address->first &&
           request->data[0] <= MAX(address->first, address->last) &&
           (address->length == ANY_LENGTH || address->length == request->length);
}

static struct can_message refusal(const struct can_request *request)
{
    struct hlp_route route = request->route;
    uint8_t data[] = {request->data[0], HLP_INVALID};
    bool writes = route.command == HLP_WRITE;
    route.command = writes ? HLP_WRITE_REPLY : HLP_READ_REPLY;
    return hlp_message(route, data, writes ? 2 : 1);
}

bool can_request_serve(struct can_node_state *state, const struct can_request *request,
                       struct can_message *reply, struct operation *operation)
{
    struct call call = {state, request, reply, operation, false};
    *reply = refusal(request);
    for (size_t i = 0; i < ARRAY_LEN(addresses); i++) {
        if (matches(&addresses[i], request)) {
            addresses[i].serve(&call);
            break;
        }
    }
    return call.operates;
}

struct can_message can_request_reply(const struct can_node_state *state,
                                     const struct can_request *request, enum result_code code)
{
    struct can_message reply = refusal(request);
    size_t length;
    const uint8_t *result = caller_result(state->caller, &length);
    if (request->route.command == HLP_WRITE) {
        reply.data[1] = hlp_status_of(code);
    } else if (code == RESULT_DONE && length == 1 && request->data[0] == HLP_LOOP) {
        reply_add(&reply, result[0] * (uint32_t)LOOP_COUNT_NS, 2);
    } else if (code == RESULT_DONE && length == 1) {
        reply_add(&reply, request->data[1], 1);
        reply_add(&reply, result[0], 1);
    }
    return reply;
}

void can_requests_print(FILE *out)
{
    fputs("| Node | Request | Reply, after the address | Meaning |\n|---|---|---|---|\n", out);
    for (const struct address *row = addresses; row < addresses + ARRAY_LEN(addresses); row++) {
        fprintf(out, "| %s | %s `%02X", row->roles == ANY_ROLE ? "any" : hlp_role_name(row->roles),
                row->command == HLP_READ ? "READ" : "WRITE", row->first);
        if (row->last)
            fprintf(out, "` to `%02X", row->last);
        fprintf(out, "%s` | `%s` | %s |\n", row->arguments, row->reply, row->meaning);
    }
}
