#include "proto/lwdaq.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "proto/bytes.h"

/* The parts of a request's content, in their order on the wire. */
enum { ADDRESS = 1, COUNT = 2, VALUE = 4, DATA = 8, SURPLUS_IGNORED = 16 };

static const struct layout {
    const char *name;
    unsigned parts;
} layouts[LWDAQ_ID_COUNT] = {
    [LWDAQ_VERSION_READ] = {"version_read", SURPLUS_IGNORED},
    [LWDAQ_BYTE_READ] = {"byte_read", ADDRESS},
    [LWDAQ_BYTE_WRITE] = {"byte_write", ADDRESS | VALUE},
    [LWDAQ_STREAM_READ] = {"stream_read", ADDRESS | COUNT},
    [LWDAQ_BYTE_POLL] = {"byte_poll", ADDRESS | VALUE},
    [LWDAQ_LOGIN] = {"login", DATA},
    [LWDAQ_CONFIG_READ] = {"config_read", SURPLUS_IGNORED},
    [LWDAQ_CONFIG_WRITE] = {"config_write", DATA},
    [LWDAQ_MAC_READ] = {"mac_read", SURPLUS_IGNORED},
    [LWDAQ_STREAM_DELETE] = {"stream_delete", ADDRESS | COUNT | VALUE},
    [LWDAQ_ECHO] = {"echo", DATA},
    [LWDAQ_STREAM_WRITE] = {"stream_write", ADDRESS | DATA},
    [LWDAQ_REBOOT] = {"reboot", SURPLUS_IGNORED},
};

const char *lwdaq_result_text(enum lwdaq_result result)
{
    static const char *const texts[] = {"a whole message",    "part of a message", "the close byte",
                                        "a wrong start byte", "a wrong id",        "a wrong length",
                                        "a wrong end byte"};
    return texts[result];
}

static size_t fixed_size(unsigned parts)
{
    return (parts & ADDRESS ? 4u : 0) + (parts & COUNT ? 4u : 0) + (parts & VALUE ? 1u : 0);
}

static struct lwdaq_request read_content(enum lwdaq_id id, const uint8_t *content, size_t length)
{
    unsigned parts = layouts[id].parts;
    size_t fixed = fixed_size(parts);
    return (struct lwdaq_request){
        .id = id,
        .address = parts & ADDRESS ? get_be32(content) : 0,
        .count = parts & COUNT ? get_be32(content + 4) : 0,
        .value = parts & VALUE ? content[fixed - 1] : 0,
        .data = content + fixed,
        .length = parts & DATA ? length - fixed : 0,
    };
}

enum lwdaq_result lwdaq_decode(const uint8_t *bytes, size_t length, struct lwdaq_request *request,
                               size_t *used)
{
    if (length > 0 && bytes[0] != LWDAQ_START)
        return bytes[0] == LWDAQ_CLOSE ? LWDAQ_CLOSED : LWDAQ_BAD_START;
    if (length < LWDAQ_HEADER)
        return LWDAQ_NEED_MORE;
    uint32_t id = get_be32(bytes + 1), content = get_be32(bytes + 5);
    if (id >= LWDAQ_ID_COUNT || !layouts[id].name)
        return LWDAQ_BAD_ID;
    if (id == LWDAQ_BYTE_READ || id == LWDAQ_BYTE_WRITE)
        id = content == 4 ? LWDAQ_BYTE_READ : LWDAQ_BYTE_WRITE;

    unsigned parts = layouts[id].parts;
    size_t most =
        parts & (DATA | SURPLUS_IGNORED) ? LWDAQ_MAX_REQUEST - LWDAQ_OVERHEAD : fixed_size(parts);
    if (content < fixed_size(parts) || content > most)
        return LWDAQ_BAD_LENGTH;
    if (length < content + LWDAQ_OVERHEAD)
        return LWDAQ_NEED_MORE;
    if (bytes[LWDAQ_HEADER + content] != LWDAQ_END)
        return LWDAQ_BAD_END;
    *request = read_content((enum lwdaq_id)id, bytes + LWDAQ_HEADER, content);
    *used = content + LWDAQ_OVERHEAD;
    return LWDAQ_OK;
}

static void put_header(uint8_t *out, enum lwdaq_id id, uint32_t content_length)
{
    out[0] = LWDAQ_START;
    put_be32(out + 1, id);
    put_be32(out + 5, content_length);
}

size_t lwdaq_encode(const struct lwdaq_request *request, uint8_t *out)
{
    unsigned parts = layouts[request->id].parts;
    uint8_t *content = out + LWDAQ_HEADER;
    size_t length = fixed_size(parts);
    if (parts & ADDRESS)
        put_be32(content, request->address);
    if (parts & COUNT)
        put_be32(content + 4, request->count);
    if (parts & VALUE)
        content[length - 1] = request->value;
    if ((parts & DATA) && request->length) {
        memcpy(content + length, request->data, request->length);
        length += request->length;
    }
    put_header(out, request->id, (uint32_t)length);
    content[length] = LWDAQ_END;
    return length + LWDAQ_OVERHEAD;
}

bool lwdaq_is_administration(enum lwdaq_id id)
{
    return id == LWDAQ_CONFIG_READ || id == LWDAQ_CONFIG_WRITE || id == LWDAQ_REBOOT;
}

void lwdaq_describe(const struct lwdaq_request *request, char *out, size_t size)
{
    const struct layout *layout = &layouts[request->id];
    char address[16] = "", count[16] = "", value[8] = "";
    if (layout->parts & ADDRESS)
        snprintf(address, sizeof address, " 0x%02" PRIx32, request->address);
    if (layout->parts & COUNT)
        snprintf(count, sizeof count, " %" PRIu32, request->count);
    if ((layout->parts & DATA) && request->id != LWDAQ_LOGIN)
        snprintf(count, sizeof count, " %" PRIu32, (uint32_t)request->length);
    if (layout->parts & VALUE)
        snprintf(value, sizeof value, " 0x%02x", request->value);
    snprintf(out, size, "%s%s%s%s", layout->name, address, count, value);
}

void lwdaq_reply_header(uint8_t out[LWDAQ_HEADER], uint32_t content_length)
{
    put_header(out, LWDAQ_DATA_RETURN, content_length);
}

enum lwdaq_result lwdaq_reply_feed(struct lwdaq_reply *reply, const uint8_t *bytes, size_t length,
                                   size_t *used)
{
    uint8_t header[LWDAQ_HEADER];
    lwdaq_reply_header(header, reply->length);
    size_t at = 0;
    *used = length;
    for (; at < length && reply->taken < LWDAQ_HEADER; at++, reply->taken++)
        if (bytes[at] != header[reply->taken])
            return reply->taken == 0  ? LWDAQ_BAD_START
                   : reply->taken < 5 ? LWDAQ_BAD_ID
                                      : LWDAQ_BAD_LENGTH;
    if (at == length)
        return LWDAQ_NEED_MORE;

    size_t stored = (size_t)(reply->taken - LWDAQ_HEADER);
    size_t piece = MIN(length - at, reply->length - stored);
    if (piece)
        memcpy(reply->content + stored, bytes + at, piece);
    reply->taken += piece;
    at += piece;
    if (at == length)
        return LWDAQ_NEED_MORE;
    *used = at + 1;
    return bytes[at] == LWDAQ_END ? LWDAQ_OK : LWDAQ_BAD_END;
}
