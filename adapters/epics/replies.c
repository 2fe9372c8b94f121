#include "adapters/epics/replies.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdlib.h>

#include "proto/bytes.h"

enum { ROOM = 64 << 10, PIECE = 4096 };

/* The part of a payload that is still to be converted. */
struct pending_elements {
    struct ca_value value;
    unsigned type;
    uint32_t next, count;
    size_t padding;
};

struct reply_queue {
    struct evbuffer *ready;
    /* While `long_array` has elements left, other messages wait in `behind`. */
    struct pending_elements long_array;
    struct image *image;
    struct evbuffer *behind;
};

struct reply_queue *replies_new(void)
{
    struct reply_queue *replies = NEW(struct reply_queue);
    replies->ready = must(evbuffer_new());
    replies->behind = must(evbuffer_new());
    return replies;
}

void replies_free(struct reply_queue *replies)
{
    image_release(replies->image);
    evbuffer_free(replies->ready);
    evbuffer_free(replies->behind);
    free(replies);
}

static bool is_converting(const struct reply_queue *replies)
{
    return replies->long_array.next < replies->long_array.count;
}

bool replies_have_room(const struct reply_queue *replies)
{
    return !is_converting(replies) && evbuffer_get_length(replies->ready) < ROOM;
}

bool replies_are_sent(const struct reply_queue *replies)
{
    return !is_converting(replies) && !evbuffer_get_length(replies->ready);
}

size_t replies_length(const struct reply_queue *replies)
{
    return evbuffer_get_length(replies->ready) + evbuffer_get_length(replies->behind);
}

static void append(struct evbuffer *buffer, const uint8_t *bytes, size_t length)
{
    must(evbuffer_add(buffer, bytes, length) == 0 ? buffer : NULL);
}

static void add_bytes(struct reply_queue *replies, const uint8_t *bytes, size_t length)
{
    append(is_converting(replies) ? replies->behind : replies->ready, bytes, length);
}

void replies_add(struct reply_queue *replies, const struct ca_message *message)
{
    uint8_t bytes[CA_LARGE_HEADER];
    add_bytes(replies, bytes, ca_put_header(bytes, message));
}

void replies_add_error(struct reply_queue *replies, const struct ca_message *request,
                       uint32_t client_id, enum ca_result result, const char *text)
{
    uint8_t bytes[CA_MAX_ERROR];
    add_bytes(replies, bytes, ca_put_error(bytes, request, client_id, result, text));
}

/* Converts up to PIECE bytes. The last piece has the padding too. */
static size_t put_piece(uint8_t *out, struct pending_elements *rest)
{
    uint32_t count = MIN(rest->count - rest->next, (uint32_t)(PIECE / ca_element_size(rest->type)));
    size_t length = ca_put_elements(out, rest->type, &rest->value, rest->next, count);
    rest->next += count;
    for (size_t i = 0; rest->next == rest->count && i < rest->padding; i++)
        out[length++] = 0;
    return length;
}

static void add_piece(struct reply_queue *replies, struct pending_elements *rest)
{
    uint8_t bytes[PIECE + 8];
    append(replies->ready, bytes, put_piece(bytes, rest));
}

void replies_add_value(struct reply_queue *replies, struct ca_message message,
                       const struct ca_value *value, struct image *image)
{
    uint8_t bytes[CA_LARGE_HEADER + CA_MAX_PREAMBLE + PIECE + 8];
    message.size = (uint32_t)ca_payload_size(message.type, message.count);
    size_t header = ca_put_header(bytes, &message);
    size_t preamble = ca_put_preamble(bytes + header, message.type, value);
    struct pending_elements rest = {*value, message.type, 0, message.count,
                                    message.size - preamble -
                                        message.count * ca_element_size(message.type)};
    append(replies->ready, bytes, header + preamble + put_piece(bytes + header + preamble, &rest));
    /* Only a picture's elements outlast this call. Other arrays are short. */
    while (!image && rest.next < MIN(rest.count, value->count))
        add_piece(replies, &rest);
    if (rest.next < rest.count) {
        replies->long_array = rest;
        replies->image = image_retain(image);
    }
}

static void convert_more(struct reply_queue *replies)
{
    while (is_converting(replies) && evbuffer_get_length(replies->ready) < ROOM)
        add_piece(replies, &replies->long_array);
    if (is_converting(replies))
        return;
    image_release(replies->image);
    replies->image = NULL;
    evbuffer_add_buffer(replies->ready, replies->behind);
}

bool replies_send(struct reply_queue *replies, int fd)
{
    if (is_converting(replies))
        convert_more(replies);
    return replies_are_sent(replies) || evbuffer_write(replies->ready, fd) >= 0 ||
           errno == EAGAIN || errno == EINTR;
}
