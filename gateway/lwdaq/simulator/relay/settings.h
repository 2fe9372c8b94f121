/* A relay's configuration text: a heading, then `key: value` lines. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum relay_setting {
    SETTING_TIME,
    SETTING_DRIVER_ID,
    SETTING_GATEWAY,
    SETTING_ADDRESS,
    SETTING_PORT,
    SETTING_OPERATOR,
    SETTING_PASSWORD,
    SETTING_SECURITY_LEVEL,
    SETTING_SUBNET_MASK,
    SETTING_TCP_TIMEOUT,
    SETTING_COUNT
};

enum { SETTING_SIZE = 31, SETTINGS_TEXT_SIZE = 1023 };

struct relay_settings {
    char values[SETTING_COUNT][SETTING_SIZE];
};

void relay_settings_init(struct relay_settings *settings);

/* Takes the known keys from the text, up to a line that is no setting. */
void relay_settings_parse(struct relay_settings *settings, const uint8_t *text, size_t length);

/* Returns the length. */
size_t relay_settings_print(const struct relay_settings *settings, char out[SETTINGS_TEXT_SIZE]);
