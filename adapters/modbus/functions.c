/* The Modbus functions, whatever carried the request. */
#include <modbus.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "adapters/modbus/server.h"
#include "gateway/base/alloc.h"
#include "gateway/engine/operations.h"
#include "proto/bytes.h"

/* libmodbus as a function from a request to its reply.
 *
 * The library answers on a socket, and at a bad request it sleeps and discards that socket's input.
 * So it gets a socket pair of its own, and only requests that mb_decode has passed. */

struct libmodbus {
    modbus_t *context;
    int library_fd, own_fd;
};

struct libmodbus *libmodbus_new(void)
{
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) < 0)
        return NULL;
    struct libmodbus *library = NEW(struct libmodbus);
    *library = (struct libmodbus){must(modbus_new_tcp("127.0.0.1", 0)), pair[0], pair[1]};
    modbus_set_socket(library->context, library->library_fd);
    modbus_set_response_timeout(library->context, 0, 1); /* the length of that sleep */
    return library;
}

void libmodbus_free(struct libmodbus *library)
{
    modbus_free(library->context);
    close(library->library_fd);
    close(library->own_fd);
    free(library);
}

static size_t reply_from(struct libmodbus *library, const struct mb_request *request,
                         modbus_mapping_t *mapping, uint8_t *reply)
{
    uint8_t frame[MB_TCP_HEADER + MB_MAX_PDU];
    memcpy(frame + MB_TCP_HEADER, request->pdu, request->length);
    size_t size = mb_tcp_wrap(frame, 0, MB_THIS_SERVER, request->length);
    if (modbus_reply(library->context, frame, (int)size, mapping) < 0)
        return 0;
    ssize_t got = recv(library->own_fd, frame, sizeof frame, 0);
    if (got <= MB_TCP_HEADER || frame[MB_TCP_HEADER] != request->function)
        return 0;
    size_t length = (size_t)got - MB_TCP_HEADER;
    memcpy(reply, frame + MB_TCP_HEADER, length);
    return length;
}

static struct mb_range range_of(const struct mb_request *request)
{
    return request->write.count ? request->write : request->read;
}

/* For a request that only reads or only writes. `values` holds its range: a byte for each bit, or
 * a word for each register. A read is answered from them, and a write is unpacked into them.
 * Returns the length of the PDU in `reply`, or 0 on failure. */
static size_t libmodbus_reply_bits(struct libmodbus *library, const struct mb_request *request,
                                   uint8_t *values, uint8_t *reply)
{
    struct mb_range range = range_of(request);
    modbus_mapping_t mapping = {
        .start_bits = range.first,
        .nb_bits = range.count,
        .tab_bits = values,
        .start_input_bits = range.first,
        .nb_input_bits = range.count,
        .tab_input_bits = values,
    };
    return reply_from(library, request, &mapping, reply);
}

static size_t libmodbus_reply_registers(struct libmodbus *library, const struct mb_request *request,
                                        uint16_t *values, uint8_t *reply)
{
    struct mb_range range = range_of(request);
    modbus_mapping_t mapping = {
        .start_registers = range.first, .nb_registers = range.count, .tab_registers = values};
    return reply_from(library, request, &mapping, reply);
}

/* The functions. */

static size_t refuse(const struct modbus_call *call, const struct mb_request *request,
                     enum mb_exception exception)
{
    return mb_exception_reply(request->function, exception, call->reply);
}

static size_t read_bits(const struct modbus_call *call, const struct mb_request *request)
{
    const struct engine *engine = call->modbus->server.engine;
    const struct channel_table *channels = engine_channels(engine);
    const struct register_settings *settings = call->modbus->server.config->settings;
    uint8_t bits[MB_MAX_READ_BITS];
    for (uint32_t i = 0; i < request->read.count; i++) {
        uint32_t number = request->read.first + i;
        if (request->function == MB_READ_COILS)
            bits[i] = config_source(engine_config(engine), number) &&
                      engine_instrument(engine, number).requested;
        else
            bits[i] =
                value_status(&settings->values, channels_get(channels, number)) == STATUS_ALL_WELL;
    }
    return libmodbus_reply_bits(call->modbus->library, request, bits, call->reply);
}

/* Register reads are nearly all the traffic, and libmodbus would add two system calls to each. */
static size_t read_registers(const struct modbus_call *call, const struct mb_request *request)
{
    uint16_t words[MB_MAX_READ_REGISTERS];
    if (call->modbus->settings->map_file)
        mapped_read(call->modbus, request->read, words);
    else
        registers_read(call->modbus->server.space, call->page, request->read.first,
                       request->read.count, words);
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
    const struct register_server *server = &call->modbus->server;
    uint8_t bits[MB_MAX_WRITE_BITS];
    size_t length = libmodbus_reply_bits(call->modbus->library, request, bits, call->reply);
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
    if (call->modbus->settings->map_file)
        return mapped_write(call->modbus, range, words, call->peer);
    struct register_space *space = call->modbus->server.space;
    return exceptions[registers_write(space, range.first, range.count, words, call->peer)];
}

static size_t write_registers(const struct modbus_call *call, const struct mb_request *request)
{
    uint16_t words[MB_MAX_WRITE_REGISTERS];
    size_t length = libmodbus_reply_registers(call->modbus->library, request, words, call->reply);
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

/* A map has only registers. A read that misses it altogether would give zeros that look like
 * values. */
static enum mb_exception check_for_map(const struct modbus_server *modbus,
                                       const struct mb_request *request)
{
    if (handlers[request->function] == read_bits || handlers[request->function] == write_coils)
        return MB_ILLEGAL_FUNCTION;
    return !request->read.count || mapped_covers(modbus, request->read) ? MB_OK
                                                                        : MB_ILLEGAL_ADDRESS;
}

size_t modbus_answer(const struct modbus_call *call, const uint8_t *pdu, size_t length)
{
    struct mb_request request;
    enum mb_exception exception = mb_decode(pdu, length, &request);
    if (!exception && call->modbus->settings->map_file)
        exception = check_for_map(call->modbus, &request);
    if (exception)
        return refuse(call, &request, exception);
    size_t reply_length = handlers[request.function](call, &request);
    return reply_length ? reply_length : refuse(call, &request, MB_SERVER_FAILURE);
}
