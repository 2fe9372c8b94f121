/* A data device, such as the A2060 serial interface. It answers with a text, or echoes. */
#include <string.h>

#include "gateway/lwdaq/simulator/device.h"

enum { ECHO_SIZE = 1024 };

struct settings {
    const char *text;
};

struct state {
    uint8_t received[ECHO_SIZE];
    size_t count, sent;
};

static const struct key keys[] = {
    {KEY(struct settings, text, key_text), .max = ECHO_SIZE,
     .doc = "Sent each time it is told to transmit. Without it, it returns the bytes that it got"},
    {0},
};

static void command(struct sim_device *device, uint16_t word, double time)
{
    const struct settings *settings = device->config->settings;
    struct state *state = device->state;
    if (settings->text) {
        state->sent = 0;
    } else if ((word & WORD_WAKE) && (word & DATA_RECEIVE)) {
        memmove(state->received, state->received + state->sent, state->count -= state->sent);
        state->sent = 0;
        if (state->count < ECHO_SIZE)
            state->received[state->count++] = (uint8_t)(word >> 8);
    }
}

static int next_byte(struct sim_device *device)
{
    const struct settings *settings = device->config->settings;
    struct state *state = device->state;
    if (!(device->word & DATA_TRANSMIT))
        return -1;
    if (settings->text)
        return settings->text[state->sent] ? (uint8_t)settings->text[state->sent++] : -1;
    return state->sent < state->count ? state->received[state->sent++] : -1;
}

const struct device_model model_a2060 = {
    .name = "A2060",
    .summary = "Data device",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .command = command,
    .next_byte = next_byte,
};
