#include "gateway/lwdaq/simulator/relay/settings.h"

#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

/* The addresses are loopback, so that a client which believes them reaches no other machine. */
static const struct {
    const char *key, *factory;
} rows[SETTING_COUNT] = {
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

void relay_settings_init(struct relay_settings *settings)
{
    for (size_t i = 0; i < SETTING_COUNT; i++)
        text_format(settings->values[i], SETTING_SIZE, "%s", rows[i].factory);
}

void relay_settings_parse(struct relay_settings *settings, const uint8_t *text, size_t length)
{
    char copy[SETTINGS_TEXT_SIZE + 1] = "", *rest = copy;
    memcpy(copy, text, MIN(length, SETTINGS_TEXT_SIZE));
    strsep(&rest, "\n");
    for (char *line, *colon; (line = strsep(&rest, "\n")) && (colon = strstr(line, ": "));) {
        *colon = '\0';
        for (size_t i = 0; i < SETTING_COUNT; i++)
            if (strcmp(line, rows[i].key) == 0)
                text_format(settings->values[i], SETTING_SIZE, "%.*s",
                            (int)strcspn(colon + 2, "\r"), colon + 2);
    }
}

size_t relay_settings_print(const struct relay_settings *settings, char out[SETTINGS_TEXT_SIZE])
{
    text_format(out, SETTINGS_TEXT_SIZE, "lwdaq_relay_configuration:\n");
    for (size_t i = 0; i < SETTING_COUNT; i++)
        text_append(out, SETTINGS_TEXT_SIZE, "%s: %s\n", rows[i].key, settings->values[i]);
    return strlen(out);
}
