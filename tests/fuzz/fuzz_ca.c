/* Channel Access. The input is a datagram of searches, and also a stream of requests. */
#include "tests/fuzz/fuzz.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/ca_value.h"

enum { MAX_PAYLOAD = 512, MAX_COUNT = 64 };

static bool has_name(void *context, const char *name)
{
    return strlen(name) % 2 == 0;
}

static void check_answer(void *context, const uint8_t *datagram, size_t length)
{
    struct ca_message message;
    size_t used;
    assert(length > CA_HEADER && length <= CA_MAX_DATAGRAM);
    for (size_t at = 0; at < length; at += used) {
        assert(ca_scan(datagram + at, length - at, length, &message, &used) == CA_MESSAGE);
        assert(message.command == (at ? CA_SEARCH : CA_VERSION));
    }
}

/* In a buffer of exactly the promised size, so that the sanitizer sees any more. */
static void encode(const struct ca_value *value, unsigned type, uint32_t count)
{
    uint8_t preamble[CA_MAX_PREAMBLE];
    size_t size = ca_payload_size(type, count), length = ca_put_preamble(preamble, type, value);
    uint8_t *payload = malloc(size);
    assert(payload && size % 8 == 0);
    length += ca_put_elements(payload + length, type, value, 0, count);
    assert(length <= size);
    free(payload);
}

/* The request supplies the value as well as the type in which it is wanted. */
static void read_as_asked(const struct ca_message *request)
{
    struct ca_value value = ca_scalar(request->p1 % CA_BASE_COUNT);
    const char *name = ca_name(request);
    value.text = value.unit = value.record_type = name ? name : "";
    value.menu = value.native == CA_ENUM ? &ca_condition_menu : NULL;
    value.precision = request->p2;
    memcpy(&value.number, request->payload, MIN(request->size, sizeof value.number));
    memcpy(&value.unix_time, request->payload, MIN(request->size, sizeof value.unix_time));
    memcpy(value.limits, request->payload, MIN(request->size, sizeof value.limits));
    if (value.native == CA_CHAR) {
        value.elements = request->payload;
        value.count = request->size;
    }
    if (ca_is_readable_type(request->type) && ca_converts(&value, request->type))
        encode(&value, request->type, request->count % MAX_COUNT);
}

static void refuse(const struct ca_message *request)
{
    uint8_t bytes[CA_MAX_ERROR];
    const char *name = ca_name(request);
    size_t length = ca_put_error(bytes, request, 1, CA_INTERNAL, name ? name : ""), used;
    struct ca_message error, quoted;
    assert(ca_scan(bytes, length, length, &error, &used) == CA_MESSAGE && used == length);
    ca_scan(error.payload, error.size, MAX_PAYLOAD, &quoted, &used);
    assert(quoted.size == request->size && quoted.count == request->count &&
           quoted.p2 == request->p2);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    ca_answer_searches(data, size, &(struct ca_search_service){5064, has_name, check_answer, NULL});
    struct ca_message request;
    size_t used;
    for (size_t at = 0; ca_scan(data + at, size - at, MAX_PAYLOAD, &request, &used) == CA_MESSAGE;
         at += used) {
        double number;
        assert(used >= CA_HEADER && used <= size - at);
        ca_event_mask(&request);
        ca_written_number(&request, &ca_severity_menu, &number);
        read_as_asked(&request);
        refuse(&request);
    }
    return 0;
}
