#include "gateway/lwdaq/simulator/relay/messages.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/driver.h"
#include "proto/names.h"

enum { RELAY_VERSION = 14, MAX_IDLE_SECONDS = 1000000, SETTINGS_TEXT_SIZE = 1023 };

/* The addresses are loopback, so that a client which believes them reaches no other machine. */
static const struct {
    const char *key, *factory;
} known_settings[SETTING_COUNT] = {
    [SETTING_TIME] = {"configuration_time", "00000000000000"},
    [SETTING_DRIVER_ID] = {"driver_id", "simulated"},
    [SETTING_GATEWAY] = {"gateway_addr", "127.0.0.1"},
    [SETTING_ADDRESS] = {"ip_addr", "127.0.0.1"},
    [SETTING_PORT] = {"ip_port", "90"},
    [SETTING_OPERATOR] = {"operator", "unassigned"},
    [SETTING_PASSWORD] = {"password", "LWDAQ"},
    [SETTING_SECURITY_LEVEL] = {"security_level", "0"},
    [SETTING_SUBNET_MASK] = {"subnet_mask", "255.255.255.0"},
    [SETTING_TCP_TIMEOUT] = {"tcp_timeout", "10"},
};

/* Takes the known keys from the text, up to a line that is no setting. */
static void relay_settings_parse(struct relay_settings *settings, const uint8_t *text,
                                 size_t length)
{
    char copy[SETTINGS_TEXT_SIZE + 1] = "", *rest = copy;
    memcpy(copy, text, MIN(length, SETTINGS_TEXT_SIZE));
    strsep(&rest, "\n");
    for (char *line, *colon; (line = strsep(&rest, "\n")) && (colon = strstr(line, ": "));) {
        *colon = '\0';
        for (size_t i = 0; i < SETTING_COUNT; i++)
            if (strcmp(line, known_settings[i].key) == 0)
                text_format(settings->values[i], SETTING_SIZE, "%.*s",
                            (int)strcspn(colon + 2, "\r"), colon + 2);
    }
}

/* Returns the length. */
static size_t relay_settings_print(const struct relay_settings *settings,
                                   char out[SETTINGS_TEXT_SIZE])
{
    text_format(out, SETTINGS_TEXT_SIZE, "lwdaq_relay_configuration:\n");
    for (size_t i = 0; i < SETTING_COUNT; i++)
        text_append(out, SETTINGS_TEXT_SIZE, "%s: %s\n", known_settings[i].key,
                    settings->values[i]);
    return strlen(out);
}

void sim_relay_init(struct sim_relay *relay, const struct sim_relay_options *options)
{
    *relay = (struct sim_relay){.hardware = options->hardware,
                                .security_level = options->security_level,
                                .idle_timeout = options->idle_timeout};
    char(*values)[SETTING_SIZE] = relay->running.values;
    for (size_t i = 0; i < SETTING_COUNT; i++)
        text_format(values[i], SETTING_SIZE, "%s", known_settings[i].factory);
    text_format(values[SETTING_DRIVER_ID], SETTING_SIZE, "%s", options->name);
    text_format(values[SETTING_PASSWORD], SETTING_SIZE, "%s", options->password);
    text_format(values[SETTING_SECURITY_LEVEL], SETTING_SIZE, "%u", options->security_level);
    text_format(values[SETTING_TCP_TIMEOUT], SETTING_SIZE, "%g", to_seconds(options->idle_timeout));
    relay->stored = relay->running;
    relay->mac[0] = 0x02; /* locally administered */
    put_be32(relay->mac + 2, (uint32_t)hash_text(HASH_START, options->name));
}

static enum message_outcome reply_with(struct sim_session *session, const void *content,
                                       size_t length)
{
    lwdaq_reply_header(session->reply, (uint32_t)length);
    memcpy(session->reply + LWDAQ_HEADER, content, length);
    session->reply[LWDAQ_HEADER + length] = LWDAQ_END;
    session->reply_length = length + LWDAQ_OVERHEAD;
    return MESSAGE_DONE;
}

/* The driver's bus has six address bits. */
static uint8_t bus_address(const struct lwdaq_request *request)
{
    return request->address % REG_COUNT;
}

static uint8_t read_byte(struct sim_session *session, const struct lwdaq_request *request)
{
    const struct sim_hardware *hardware = &session->relay->hardware;
    uint8_t value;
    hardware->read(hardware->self, bus_address(request), session->clock, &value, 1);
    return value;
}

/* Writes a piece of `count` bytes: all `value`, or else from `data`. */
static enum message_outcome write_stream(struct sim_session *session,
                                         const struct lwdaq_request *request, const uint8_t *data,
                                         size_t count)
{
    const struct sim_hardware *hardware = &session->relay->hardware;
    uint8_t filler[LWDAQ_MAX_REQUEST];
    /* A write to any other register may start a job, which takes time to work out. */
    size_t most = bus_address(request) == REG_RAM_PORTAL ? sizeof filler : 1;
    size_t piece = MIN(count - session->done, most);
    const uint8_t *bytes = data ? data + session->done : memset(filler, request->value, piece);
    hardware->write(hardware->self, bus_address(request), session->clock, bytes, piece);
    session->done += (uint32_t)piece;
    return session->done == count ? MESSAGE_DONE : MESSAGE_AGAIN;
}

static enum message_outcome version_read(struct sim_session *session,
                                         const struct lwdaq_request *request)
{
    return reply_with(session, (const uint8_t[]){0, 0, 0, RELAY_VERSION}, 4);
}

static enum message_outcome byte_read(struct sim_session *session,
                                      const struct lwdaq_request *request)
{
    return reply_with(session, &(uint8_t){read_byte(session, request)}, 1);
}

static enum message_outcome byte_write(struct sim_session *session,
                                       const struct lwdaq_request *request)
{
    return write_stream(session, request, NULL, 1);
}

static enum message_outcome stream_read(struct sim_session *session,
                                        const struct lwdaq_request *request)
{
    const struct sim_hardware *hardware = &session->relay->hardware;
    size_t at = session->begun ? 0 : LWDAQ_HEADER;
    size_t piece = MIN(request->count - session->done, session->piece_limit);
    lwdaq_reply_header(session->reply, request->count);
    hardware->read(hardware->self, bus_address(request), session->clock, session->reply + at,
                   piece);
    session->done += (uint32_t)piece;
    session->reply_length = at + piece;
    if (session->done < request->count)
        return MESSAGE_AGAIN;
    session->reply[session->reply_length++] = LWDAQ_END;
    return MESSAGE_DONE;
}

static enum message_outcome byte_poll(struct sim_session *session,
                                      const struct lwdaq_request *request)
{
    const struct sim_hardware *hardware = &session->relay->hardware;
    if (read_byte(session, request) == request->value)
        return MESSAGE_DONE;
    nanos next = hardware->next_change(hardware->self, session->clock);
    if (next == NEVER)
        return MESSAGE_STUCK;
    session->clock = MAX(session->clock, next);
    return MESSAGE_AGAIN;
}

static enum message_outcome login(struct sim_session *session, const struct lwdaq_request *request)
{
    const char *password = session->relay->running.values[SETTING_PASSWORD];
    size_t length = strnlen((const char *)request->data, request->length);
    session->logged_in = length == strlen(password) && !memcmp(request->data, password, length);
    return reply_with(session, &(uint8_t){session->logged_in}, 1);
}

static enum message_outcome config_read(struct sim_session *session,
                                        const struct lwdaq_request *request)
{
    char text[SETTINGS_TEXT_SIZE];
    return reply_with(session, text, relay_settings_print(&session->relay->running, text));
}

static enum message_outcome config_write(struct sim_session *session,
                                         const struct lwdaq_request *request)
{
    if (request->length >= SETTINGS_TEXT_SIZE)
        return MESSAGE_REFUSED;
    session->relay->stored = session->relay->running;
    relay_settings_parse(&session->relay->stored, request->data, request->length);
    return MESSAGE_DONE;
}

static enum message_outcome mac_read(struct sim_session *session,
                                     const struct lwdaq_request *request)
{
    return reply_with(session, session->relay->mac, sizeof session->relay->mac);
}

static enum message_outcome stream_delete(struct sim_session *session,
                                          const struct lwdaq_request *request)
{
    return write_stream(session, request, NULL, request->count);
}

static enum message_outcome echo(struct sim_session *session, const struct lwdaq_request *request)
{
    return reply_with(session, request->data, request->length);
}

static enum message_outcome stream_write(struct sim_session *session,
                                         const struct lwdaq_request *request)
{
    return write_stream(session, request, request->data, request->length);
}

static double setting_number(const struct sim_relay *relay, enum relay_setting setting, double most)
{
    double number = strtod(relay->running.values[setting], NULL);
    return number > 0 ? MIN(number, most) : 0;
}

static enum message_outcome reboot(struct sim_session *session, const struct lwdaq_request *request)
{
    struct sim_relay *relay = session->relay;
    relay->running = relay->stored;
    relay->security_level = (uint32_t)setting_number(relay, SETTING_SECURITY_LEVEL, 2);
    relay->idle_timeout =
        (nanos)(setting_number(relay, SETTING_TCP_TIMEOUT, MAX_IDLE_SECONDS) * 1e9);
    session->reply[0] = LWDAQ_CLOSE;
    session->reply_length = 1;
    return MESSAGE_REBOOTED;
}

static enum message_outcome (*const handlers[LWDAQ_ID_COUNT])(struct sim_session *,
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

enum message_outcome message_run(struct sim_session *session, const struct lwdaq_request *request)
{
    unsigned guarded_from = lwdaq_is_administration(request->id) ? 1 : 2;
    if (request->id != LWDAQ_LOGIN && !session->logged_in &&
        session->relay->security_level >= guarded_from)
        return MESSAGE_REFUSED;
    enum message_outcome outcome = handlers[request->id](session, request);
    session->begun = outcome == MESSAGE_AGAIN || outcome == MESSAGE_STUCK;
    if (!session->begun)
        session->done = 0;
    return outcome;
}
