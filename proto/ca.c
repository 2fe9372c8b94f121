#include "proto/ca.h"

#include <string.h>

#include "proto/bytes.h"

enum {
    LARGE_MARK = 0xFFFF,
    P1_OFFSET = 8,
    MASK_OFFSET = 12,
    WANTS_NOT_FOUND = 10, /* a search's type */
    FOUND_PAYLOAD = 8,
};

enum ca_scan ca_scan(const uint8_t *bytes, size_t length, size_t max_payload,
                     struct ca_message *message, size_t *used)
{
    if (length < CA_HEADER)
        return CA_NEED_MORE;
    bool large = get_be16(bytes + 2) == LARGE_MARK;
    size_t header = large ? CA_LARGE_HEADER : CA_HEADER;
    if (length < header)
        return CA_NEED_MORE;
    *message = (struct ca_message){.command = get_be16(bytes),
                                   .size = large ? get_be32(bytes + 16) : get_be16(bytes + 2),
                                   .type = get_be16(bytes + 4),
                                   .count = large ? get_be32(bytes + 20) : get_be16(bytes + 6),
                                   .p1 = get_be32(bytes + 8),
                                   .p2 = get_be32(bytes + 12)};
    if (message->size > max_payload)
        return CA_OVERSIZED;
    if (length - header < message->size)
        return CA_NEED_MORE;
    message->payload = bytes + header;
    *used = header + message->size;
    return CA_MESSAGE;
}

size_t ca_put_header(uint8_t out[CA_LARGE_HEADER], const struct ca_message *message)
{
    bool large = message->size >= LARGE_MARK || message->count >= LARGE_MARK;
    put_be16(out, message->command);
    put_be16(out + 2, large ? LARGE_MARK : (uint16_t)message->size);
    put_be16(out + 4, message->type);
    put_be16(out + 6, large ? 0 : (uint16_t)message->count);
    put_be32(out + 8, message->p1);
    put_be32(out + 12, message->p2);
    if (!large)
        return CA_HEADER;
    put_be32(out + 16, message->size);
    put_be32(out + 20, message->count);
    return CA_LARGE_HEADER;
}

size_t ca_put_error(uint8_t out[CA_MAX_ERROR], const struct ca_message *request, uint32_t client_id,
                    enum ca_result result, const char *text)
{
    uint8_t payload[CA_MAX_ERROR - CA_HEADER] = {0};
    size_t quoted = ca_put_header(payload, request);
    size_t length = strnlen(text, sizeof payload - quoted - 1);
    memcpy(payload + quoted, text, length);
    struct ca_message error = {CA_ERROR, .p1 = client_id, .p2 = result,
                               .size = (uint32_t)ca_padded(quoted + length + 1)};
    ca_put_header(out, &error);
    memcpy(out + CA_HEADER, payload, error.size);
    return CA_HEADER + error.size;
}

const char *ca_name(const struct ca_message *message)
{
    return memchr(message->payload, '\0', message->size) ? (const char *)message->payload : NULL;
}

unsigned ca_event_mask(const struct ca_message *message)
{
    return message->size >= MASK_OFFSET + 2 ? get_be16(message->payload + MASK_OFFSET) : 0;
}

bool ca_search_reply(const struct ca_message *search, bool found, uint16_t tcp_port,
                     struct ca_message *reply)
{
    if (found)
        *reply = (struct ca_message){CA_SEARCH, tcp_port, .p1 = CA_NO_ID, .p2 = search->p2};
    else
        *reply = (struct ca_message){CA_NOT_FOUND, search->type, search->count, .p1 = search->p1,
                                     .p2 = search->p2};
    return found || search->type == WANTS_NOT_FOUND;
}

struct answer {
    const struct ca_search_service *service;
    struct ca_message version; /* has the sequence number by which the client paces itself */
    size_t length;
    uint8_t bytes[CA_MAX_DATAGRAM];
};

static void send_answer(struct answer *answer)
{
    if (answer->length)
        answer->service->send(answer->service->context, answer->bytes, answer->length);
    answer->length = 0;
}

static void add_found(struct answer *answer, const struct ca_message *search)
{
    struct ca_message found;
    if (answer->length + CA_HEADER + FOUND_PAYLOAD > sizeof answer->bytes)
        send_answer(answer);
    if (!answer->length)
        answer->length = ca_put_header(answer->bytes, &answer->version);
    ca_search_reply(search, true, answer->service->tcp_port, &found);
    found.size = FOUND_PAYLOAD;
    answer->length += ca_put_header(answer->bytes + answer->length, &found);
    memset(answer->bytes + answer->length, 0, FOUND_PAYLOAD);
    put_be16(answer->bytes + answer->length, CA_MINOR_VERSION);
    answer->length += FOUND_PAYLOAD;
}

bool ca_answer_searches(const uint8_t *datagram, size_t length,
                        const struct ca_search_service *service)
{
    struct answer answer = {service, .version = {CA_VERSION, .count = CA_MINOR_VERSION}};
    struct ca_message message;
    size_t used;
    for (; ca_scan(datagram, length, length, &message, &used) == CA_MESSAGE; length -= used) {
        const char *name = message.command == CA_SEARCH ? ca_name(&message) : NULL;
        if (message.command == CA_VERSION) {
            answer.version.type = message.type;
            answer.version.p1 = message.p1;
        }
        if (name && service->has_name(service->context, name))
            add_found(&answer, &message);
        datagram += used;
    }
    send_answer(&answer);
    return length == 0;
}

bool ca_get_sequence(const uint8_t *datagram, size_t length, uint32_t *sequence)
{
    if (length < CA_HEADER || get_be16(datagram) != CA_VERSION)
        return false;
    *sequence = get_be32(datagram + P1_OFFSET);
    return true;
}

void ca_set_sequence(uint8_t *datagram, uint32_t sequence)
{
    put_be32(datagram + P1_OFFSET, sequence);
}

struct ca_message ca_beacon(uint16_t tcp_port, uint32_t serial, uint32_t address)
{
    return (struct ca_message){CA_BEACON, CA_MINOR_VERSION, tcp_port, .p1 = serial, .p2 = address};
}
