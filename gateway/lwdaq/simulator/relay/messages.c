#include "gateway/lwdaq/simulator/relay/messages.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/driver.h"
#include "proto/names.h"

enum { RELAY_VERSION = 14, MAX_IDLE_SECONDS = 1000000 };

void relay_state_init(struct relay_state *relay, const struct server_plan *plan)
{
    *relay = (struct relay_state){.hardware = plan->hardware,
                                  .security_level = plan->security_level,
                                  .idle_timeout = plan->idle_timeout};
    char(*values)[SETTING_SIZE] = relay->running.values;
    relay_settings_init(&relay->running);
    text_format(values[SETTING_DRIVER_ID], SETTING_SIZE, "%s", plan->name);
    text_format(values[SETTING_PASSWORD], SETTING_SIZE, "%s", plan->password);
    text_format(values[SETTING_SECURITY_LEVEL], SETTING_SIZE, "%u", plan->security_level);
    text_format(values[SETTING_TCP_TIMEOUT], SETTING_SIZE, "%g", to_seconds(plan->idle_timeout));
    relay->stored = relay->running;
    relay->mac[0] = 0x02; /* locally administered */
    put_be32(relay->mac + 2, (uint32_t)hash_text(HASH_START, plan->name));
}

static enum message_outcome reply_with(struct exchange *exchange, const void *content,
                                       size_t length)
{
    lwdaq_reply_header(exchange->reply, (uint32_t)length);
    memcpy(exchange->reply + LWDAQ_HEADER, content, length);
    exchange->reply[LWDAQ_HEADER + length] = LWDAQ_END;
    exchange->reply_length = length + LWDAQ_OVERHEAD;
    return MESSAGE_DONE;
}

/* The driver's bus has six address bits. */
static uint8_t bus_address(const struct lwdaq_request *request)
{
    return request->address % REG_COUNT;
}

static uint8_t read_byte(struct exchange *exchange, const struct lwdaq_request *request)
{
    const struct hardware *hardware = &exchange->relay->hardware;
    uint8_t value;
    hardware->read(hardware->self, bus_address(request), exchange->clock, &value, 1);
    return value;
}

/* Writes a piece of `count` bytes: all `value`, or else from `data`. */
static enum message_outcome write_stream(struct exchange *exchange,
                                         const struct lwdaq_request *request, const uint8_t *data,
                                         size_t count)
{
    const struct hardware *hardware = &exchange->relay->hardware;
    uint8_t filler[LWDAQ_MAX_REQUEST];
    /* A write to any other register may start a job, which takes time to work out. */
    size_t most = bus_address(request) == REG_RAM_PORTAL ? sizeof filler : 1;
    size_t piece = MIN(count - exchange->done, most);
    const uint8_t *bytes = data ? data + exchange->done : memset(filler, request->value, piece);
    hardware->write(hardware->self, bus_address(request), exchange->clock, bytes, piece);
    exchange->done += (uint32_t)piece;
    return exchange->done == count ? MESSAGE_DONE : MESSAGE_AGAIN;
}

static enum message_outcome version_read(struct exchange *exchange,
                                         const struct lwdaq_request *request)
{
    return reply_with(exchange, (const uint8_t[]){0, 0, 0, RELAY_VERSION}, 4);
}

static enum message_outcome byte_read(struct exchange *exchange,
                                      const struct lwdaq_request *request)
{
    return reply_with(exchange, &(uint8_t){read_byte(exchange, request)}, 1);
}

static enum message_outcome byte_write(struct exchange *exchange,
                                       const struct lwdaq_request *request)
{
    return write_stream(exchange, request, NULL, 1);
}

static enum message_outcome stream_read(struct exchange *exchange,
                                        const struct lwdaq_request *request)
{
    const struct hardware *hardware = &exchange->relay->hardware;
    size_t at = exchange->begun ? 0 : LWDAQ_HEADER;
    size_t piece = MIN(request->count - exchange->done, exchange->piece_limit);
    lwdaq_reply_header(exchange->reply, request->count);
    hardware->read(hardware->self, bus_address(request), exchange->clock, exchange->reply + at,
                   piece);
    exchange->done += (uint32_t)piece;
    exchange->reply_length = at + piece;
    if (exchange->done < request->count)
        return MESSAGE_AGAIN;
    exchange->reply[exchange->reply_length++] = LWDAQ_END;
    return MESSAGE_DONE;
}

static enum message_outcome byte_poll(struct exchange *exchange,
                                      const struct lwdaq_request *request)
{
    const struct hardware *hardware = &exchange->relay->hardware;
    if (read_byte(exchange, request) == request->value)
        return MESSAGE_DONE;
    nanos next = hardware->next_change(hardware->self, exchange->clock);
    if (next == NEVER)
        return MESSAGE_STUCK;
    exchange->clock = MAX(exchange->clock, next);
    return MESSAGE_AGAIN;
}

static enum message_outcome login(struct exchange *exchange, const struct lwdaq_request *request)
{
    const char *password = exchange->relay->running.values[SETTING_PASSWORD];
    size_t length = strnlen((const char *)request->data, request->length);
    exchange->logged_in = length == strlen(password) && !memcmp(request->data, password, length);
    return reply_with(exchange, &(uint8_t){exchange->logged_in}, 1);
}

static enum message_outcome config_read(struct exchange *exchange,
                                        const struct lwdaq_request *request)
{
    char text[SETTINGS_TEXT_SIZE];
    return reply_with(exchange, text, relay_settings_print(&exchange->relay->running, text));
}

static enum message_outcome config_write(struct exchange *exchange,
                                         const struct lwdaq_request *request)
{
    if (request->length >= SETTINGS_TEXT_SIZE)
        return MESSAGE_REFUSED;
    exchange->relay->stored = exchange->relay->running;
    relay_settings_parse(&exchange->relay->stored, request->data, request->length);
    return MESSAGE_DONE;
}

static enum message_outcome mac_read(struct exchange *exchange, const struct lwdaq_request *request)
{
    return reply_with(exchange, exchange->relay->mac, sizeof exchange->relay->mac);
}

static enum message_outcome stream_delete(struct exchange *exchange,
                                          const struct lwdaq_request *request)
{
    return write_stream(exchange, request, NULL, request->count);
}

static enum message_outcome echo(struct exchange *exchange, const struct lwdaq_request *request)
{
    return reply_with(exchange, request->data, request->length);
}

static enum message_outcome stream_write(struct exchange *exchange,
                                         const struct lwdaq_request *request)
{
    return write_stream(exchange, request, request->data, request->length);
}

static double setting_number(const struct relay_state *relay, enum relay_setting setting,
                             double most)
{
    double number = strtod(relay->running.values[setting], NULL);
    return number > 0 ? MIN(number, most) : 0;
}

static enum message_outcome reboot(struct exchange *exchange, const struct lwdaq_request *request)
{
    struct relay_state *relay = exchange->relay;
    relay->running = relay->stored;
    relay->security_level = (uint32_t)setting_number(relay, SETTING_SECURITY_LEVEL, 2);
    relay->idle_timeout =
        (nanos)(setting_number(relay, SETTING_TCP_TIMEOUT, MAX_IDLE_SECONDS) * 1e9);
    exchange->reply[0] = LWDAQ_CLOSE;
    exchange->reply_length = 1;
    return MESSAGE_REBOOTED;
}

static enum message_outcome (*const handlers[LWDAQ_ID_COUNT])(struct exchange *,
                                                              const struct lwdaq_request *) = {
    [LWDAQ_VERSION_READ] = version_read,
    [LWDAQ_BYTE_READ] = byte_read,
    [LWDAQ_BYTE_WRITE] = byte_write,
    [LWDAQ_STREAM_READ] = stream_read,
    [LWDAQ_BYTE_POLL] = byte_poll,
    [LWDAQ_LOGIN] = login,
    [LWDAQ_CONFIG_READ] = config_read,
    [LWDAQ_CONFIG_WRITE] = config_write,
    [LWDAQ_MAC_READ] = mac_read,
    [LWDAQ_STREAM_DELETE] = stream_delete,
    [LWDAQ_ECHO] = echo,
    [LWDAQ_STREAM_WRITE] = stream_write,
    [LWDAQ_REBOOT] = reboot,
};

enum message_outcome message_run(struct exchange *exchange, const struct lwdaq_request *request)
{
    unsigned guarded_from = lwdaq_is_administration(request->id) ? 1 : 2;
    if (request->id != LWDAQ_LOGIN && !exchange->logged_in &&
        exchange->relay->security_level >= guarded_from)
        return MESSAGE_REFUSED;
    enum message_outcome outcome = handlers[request->id](exchange, request);
    exchange->begun = outcome == MESSAGE_AGAIN || outcome == MESSAGE_STUCK;
    if (!exchange->begun)
        exchange->done = 0;
    return outcome;
}
