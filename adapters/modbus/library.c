#include "adapters/modbus/library.h"

#include <modbus.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "gateway/base/alloc.h"

struct library {
    modbus_t *context;
    int its_end, our_end;
};

struct library *library_new(void)
{
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) < 0)
        return NULL;
    struct library *library = NEW(struct library);
    *library = (struct library){must(modbus_new_tcp("127.0.0.1", 0)), pair[0], pair[1]};
    modbus_set_socket(library->context, library->its_end);
    modbus_set_response_timeout(library->context, 0, 1); /* the length of that sleep */
    return library;
}

void library_free(struct library *library)
{
    modbus_free(library->context);
    close(library->its_end);
    close(library->our_end);
    free(library);
}

static size_t reply_from(struct library *library, const struct mb_request *request,
                         modbus_mapping_t *mapping, uint8_t *reply)
{
    uint8_t frame[MB_TCP_HEADER + MB_MAX_PDU];
    memcpy(frame + MB_TCP_HEADER, request->pdu, request->length);
    size_t size = mb_tcp_wrap(frame, 0, MB_THIS_SERVER, request->length);
    if (modbus_reply(library->context, frame, (int)size, mapping) < 0)
        return 0;
    ssize_t got = recv(library->our_end, frame, sizeof frame, 0);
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

size_t library_reply_bits(struct library *library, const struct mb_request *request,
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

size_t library_reply_registers(struct library *library, const struct mb_request *request,
                               uint16_t *values, uint8_t *reply)
{
    struct mb_range range = range_of(request);
    modbus_mapping_t mapping = {
        .start_registers = range.first, .nb_registers = range.count, .tab_registers = values};
    return reply_from(library, request, &mapping, reply);
}
