#include "adapters/modbus/functions.h"

#include "gateway/engine/operations.h"
#include "proto/bytes.h"

static size_t refuse(const struct modbus_call *call, const struct mb_request *request,
                     enum mb_exception exception)
{
    return mb_exception_reply(request->function, exception, call->reply);
}

static size_t read_bits(const struct modbus_call *call, const struct mb_request *request)
{
    const struct engine *engine = call->server->engine;
    const struct channel_table *channels = engine_channels(engine);
    const struct register_settings *settings = call->server->config->settings;
    uint8_t bits[MB_MAX_READ_BITS];
    for (uint32_t i = 0; i < request->read.count; i++) {
        uint32_t number = request->read.first + i;
        if (request->function == MB_READ_COILS)
            bits[i] = config_instrument(engine_config(engine), number) &&
                      engine_instrument(engine, number).requested;
        else
            bits[i] =
                value_status(&settings->values, channels_get(channels, number)) == STATUS_ALL_WELL;
    }
    return library_reply_bits(call->library, request, bits, call->reply);
}

/* Register reads are nearly all the traffic, and libmodbus would add two system calls to each. */
static size_t read_registers(const struct modbus_call *call, const struct mb_request *request)
{
    uint16_t words[MB_MAX_READ_REGISTERS];
    registers_read(call->server->space, call->page, request->read.first, request->read.count,
                   words);
    return mb_registers_reply(request->function, words, request->read.count, call->reply);
}

/* A run of coils may cross unused numbers, as long as it leaves those clear. */
static enum mb_exception check_coils(const struct register_server *server, struct mb_range range,
                                     const uint8_t *bits)
{
    if (range.first + range.count > engine_config(server->engine)->instrument_span)
        return MB_ILLEGAL_ADDRESS;
    for (uint16_t i = 0; i < range.count; i++) {
        struct operation acquire = {OPERATION_ACQUIRE, .target = (uint16_t)(range.first + i)};
        enum result_code code = operation_check(server->engine, server->config->access, &acquire);
        if (code == RESULT_NOT_ALLOWED)
            return MB_ILLEGAL_FUNCTION;
        if (code != RESULT_DONE && bits[i])
            return MB_ILLEGAL_ADDRESS;
    }
    return MB_OK;
}

static size_t write_coils(const struct modbus_call *call, const struct mb_request *request)
{
    const struct register_server *server = call->server;
    uint8_t bits[MB_MAX_WRITE_BITS];
    size_t length = library_reply_bits(call->library, request, bits, call->reply);
    if (!length)
        return 0;
    enum mb_exception exception = check_coils(server, request->write, bits);
    if (exception)
        return refuse(call, request, exception);
    for (uint32_t i = 0; i < request->write.count; i++)
        if (bits[i])
            operation_trigger(server->engine, server->config->access, request->write.first + i);
    return length;
}

static enum mb_exception store(const struct modbus_call *call, struct mb_range range,
                               const uint16_t *words)
{
    static const enum mb_exception exceptions[] = {
        [WRITE_DONE] = MB_OK,
        [WRITE_NOT_WRITABLE] = MB_ILLEGAL_ADDRESS,
        [WRITE_BUSY] = MB_SERVER_BUSY,
    };
    struct register_space *space = call->server->space;
    return exceptions[registers_write(space, range.first, range.count, words, call->peer)];
}

static size_t write_registers(const struct modbus_call *call, const struct mb_request *request)
{
    uint16_t words[MB_MAX_WRITE_REGISTERS];
    size_t length = library_reply_registers(call->library, request, words, call->reply);
    if (!length)
        return 0;
    enum mb_exception exception = store(call, request->write, words);
    return exception ? refuse(call, request, exception) : length;
}

/* We do this ourselves, since libmodbus would read before the write could take effect. */
static size_t write_and_read(const struct modbus_call *call, const struct mb_request *request)
{
    uint16_t words[MB_MAX_WRITE_REGISTERS];
    for (size_t i = 0; i < request->write.count; i++)
        words[i] = get_be16(request->values + 2 * i);
    enum mb_exception exception = store(call, request->write, words);
    return exception ? refuse(call, request, exception) : read_registers(call, request);
}

static size_t identify(const struct modbus_call *call, const struct mb_request *request)
{
    /* Vendor, product code, revision, vendor's URL, product name. */
    static const char *const objects[] = {"lwgate", "lwgate", LWGATE_VERSION, "", "LWDAQ gateway"};
    return mb_identity_reply(request, objects, ARRAY_LEN(objects), call->reply);
}

/* Each returns the reply's length, or 0 if the library failed. */
static size_t (*const handlers[])(const struct modbus_call *, const struct mb_request *) = {
    [MB_READ_COILS] = read_bits,
    [MB_READ_DISCRETE_INPUTS] = read_bits,
    [MB_READ_HOLDING_REGISTERS] = read_registers,
    [MB_READ_INPUT_REGISTERS] = read_registers,
    [MB_WRITE_COIL] = write_coils,
    [MB_WRITE_REGISTER] = write_registers,
    [MB_WRITE_COILS] = write_coils,
    [MB_WRITE_REGISTERS] = write_registers,
    [MB_WRITE_AND_READ_REGISTERS] = write_and_read,
    [MB_IDENTIFY] = identify,
};

size_t functions_answer(const struct modbus_call *call, const uint8_t *pdu, size_t length)
{
    struct mb_request request;
    enum mb_exception exception = mb_decode(pdu, length, &request);
    if (exception)
        return refuse(call, &request, exception);
    size_t reply_length = handlers[request.function](call, &request);
    return reply_length ? reply_length : refuse(call, &request, MB_SERVER_FAILURE);
}
