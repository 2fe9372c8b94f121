/* The messages of EPICS Channel Access. proto/ca_value.h has the data that they carry. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    CA_BEACON_PORT = 5065,
    CA_MINOR_VERSION = 13,
    CA_HEADER = 16,
    CA_LARGE_HEADER = 24, /* once the size or the count reaches 65,535 */
    CA_MAX_DATAGRAM = 1024,
    CA_MAX_ERROR = CA_HEADER + CA_LARGE_HEADER + 200,
};

enum ca_command {
    CA_VERSION = 0,
    CA_SUBSCRIBE = 1,
    CA_CANCEL = 2,
    CA_OLD_READ = 3,
    CA_WRITE = 4,
    CA_SEARCH = 6,
    CA_EVENTS_OFF = 8,
    CA_EVENTS_ON = 9,
    CA_OLD_ECHO = 10,
    CA_ERROR = 11,
    CA_CLEAR = 12,
    CA_BEACON = 13,
    CA_NOT_FOUND = 14,
    CA_READ = 15,
    CA_CREATE = 18,
    CA_WRITE_NOTIFY = 19,
    CA_USER_NAME = 20,
    CA_HOST_NAME = 21,
    CA_RIGHTS = 22,
    CA_ECHO = 23,
    CA_CREATE_FAILED = 26,
    CA_DISCONNECT = 27,
    CA_COMMAND_COUNT
};

/* How a request ended. Clients know these as ECA_NORMAL and so on. */
enum ca_result {
    CA_DONE = 1,
    CA_NO_MEMORY = 48,
    CA_TOO_LARGE = 72,
    CA_BAD_TYPE = 114,
    CA_INTERNAL = 142,
    CA_READ_FAILED = 152,
    CA_WRITE_FAILED = 160,
    CA_BAD_COUNT = 176,
    CA_BAD_SUBSCRIPTION = 242,
    CA_BAD_MASK = 330,
    CA_NO_WRITE_ACCESS = 376,
    CA_BAD_CHANNEL = 410,
};

enum ca_rights { CA_MAY_READ = 1, CA_MAY_WRITE = 2 };

/* The bits of a subscription's mask. */
enum ca_event {
    CA_EVENT_VALUE = 1,
    CA_EVENT_ARCHIVE = 2,
    CA_EVENT_ALARM = 4,
    CA_EVENT_PROPERTY = 8,
};

#define CA_NO_ID UINT32_MAX

struct ca_message {
    uint16_t command, type;
    uint32_t count, p1, p2;
    uint32_t size; /* of the payload, with its padding */
    const uint8_t *payload;
};

enum ca_scan { CA_NEED_MORE, CA_MESSAGE, CA_OVERSIZED };

/* Decodes the first message, whose payload borrows from `bytes`; `*used` is then its length. One
 * whose payload would pass `max_payload` is CA_OVERSIZED, and has only its header decoded. */
enum ca_scan ca_scan(const uint8_t *bytes, size_t length, size_t max_payload,
                     struct ca_message *message, size_t *used);

/* Each ca_put function returns the length that it wrote. */
size_t ca_put_header(uint8_t out[CA_LARGE_HEADER], const struct ca_message *message);

/* A refusal that quotes the request's header. A long `text` is cut. */
size_t ca_put_error(uint8_t out[CA_MAX_ERROR], const struct ca_message *request, uint32_t client_id,
                    enum ca_result result, const char *text);

/* The name in a search or a create request. NULL unless it ends inside the payload. */
const char *ca_name(const struct ca_message *message);

/* The mask of a subscribe request; 0 if it is too short to have one. */
unsigned ca_event_mask(const struct ca_message *message);

/* The answer to a search that came over TCP. False if none is due. */
bool ca_search_reply(const struct ca_message *search, bool found, uint16_t tcp_port,
                     struct ca_message *reply);

struct ca_search_service {
    uint16_t tcp_port;
    bool (*has_name)(void *context, const char *name);
    void (*send)(void *context, const uint8_t *datagram, size_t length);
    void *context;
};

/* Answers those searches of a datagram whose names the server has, in datagrams of at most
 * CA_MAX_DATAGRAM bytes. Returns false if the datagram was damaged. */
bool ca_answer_searches(const uint8_t *datagram, size_t length,
                        const struct ca_search_service *service);

/* The sequence number in the version message that begins a datagram of searches, or its answer.
 * False if it begins with none; it must then not be set. */
bool ca_get_sequence(const uint8_t *datagram, size_t length, uint32_t *sequence);
void ca_set_sequence(uint8_t *datagram, uint32_t sequence);

/* `address` is the server's, in host order, or 0 for that of the datagram. */
struct ca_message ca_beacon(uint16_t tcp_port, uint32_t serial, uint32_t address);

static inline size_t ca_padded(size_t size)
{
    return (size + 7) & ~(size_t)7;
}
