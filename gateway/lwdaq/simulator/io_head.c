/* The input-output heads, A2057 and A2081. */
#include "gateway/lwdaq/simulator/device.h"

/* The makers wait 10 ms after waking a head, and warn that a word which selects no source upsets
 * its amplifiers. They give no sizes, so these are guesses, large enough for tests to notice both
 * mistakes. */
static const struct transient {
    double volts, seconds; /* an offset, and how long it lasts */
} proper_waking = {0.03, 0.002}, bare_waking = {2, 0.1};

struct settings {
    struct signal_list values;
    double gain, offset, volts_per_code;
};

struct state {
    double woke_at;
    struct transient waking;
    struct dac {
        unsigned frame, bits_to_come, code;
    } dacs[DAC_COUNT];
};

static const struct key keys[] = {
    {KEY(struct settings, values, key_signals),
     .doc = "The volts at inputs 1 and 2; 0 if not given"},
    {KEY(struct settings, gain, key_real), .fallback = "1", .min = -2, .max = 2,
     .doc = "Of the head's amplifier; it acts on the references too"},
    {KEY(struct settings, offset, key_real), .fallback = "0", .min = -5, .max = 5,
     .doc = "Likewise, in volts"},
    {0},
};

static const struct key dac_keys[] = {
    {KEY(struct settings, volts_per_code, key_real), .fallback = "0", .min = -1, .max = 1,
     .doc = "Wires each analog output to the input of the same number, adding this for each step "
            "of its code"},
    {0},
};

static const struct io_head *head_of(const struct sim_device *device)
{
    return device->config->model->variant;
}

static void command(struct sim_device *device, uint16_t word, double time)
{
    struct state *state = device->state;
    if (word & ~device->word & WORD_WAKE) {
        state->woke_at = time;
        state->waking = word & head_of(device)->sources ? proper_waking : bare_waking;
    }
}

/* A converter takes a bit as the clock falls. We assume the worst: it forgets its code asleep. */
static void clock_dac(struct dac *dac, bool selected, uint16_t before, uint16_t word)
{
    if (!(word & WORD_WAKE)) {
        *dac = (struct dac){0};
    } else if (!selected || (word & A2057_DAC_FRAME)) {
        dac->frame = 0;
        dac->bits_to_come = selected ? DAC_FRAME_BITS : 0;
    } else if (dac->bits_to_come && (before & ~word & A2057_DAC_CLOCK)) {
        dac->frame = dac->frame << 1 | !!(word & A2057_DAC_DATA);
        if (--dac->bits_to_come == 0)
            dac->code = dac->frame >> DAC_CODE_SHIFT & DAC_MAX_CODE;
    }
}

static void command_a2057(struct sim_device *device, uint16_t word, double time)
{
    struct state *state = device->state;
    command(device, word, time);
    for (unsigned i = 0; i < DAC_COUNT; i++)
        clock_dac(&state->dacs[i], (word & A2057_BOTH_DACS) == A2057_FIRST_DAC << i, device->word,
                  word);
}

static double selected_volts(struct sim_device *device, double time)
{
    const struct settings *settings = device->config->settings;
    const struct state *state = device->state;
    const struct io_head *head = head_of(device);
    unsigned source = device->word & head->sources;
    for (size_t i = 0; i < IO_INPUTS; i++)
        if (source == head->inputs[i])
            return device_sense(device, &settings->values, i, time, 0) +
                   settings->volts_per_code * state->dacs[i].code;
    return source == head->five_volts ? IO_REFERENCE_VOLTS : 0;
}

static double volts(struct sim_device *device, double time)
{
    const struct settings *settings = device->config->settings;
    const struct state *state = device->state;
    double gain = settings->gain * (device->word & head_of(device)->high_gain ? A2057_GAIN : 1);
    return selected_volts(device, time) * gain + settings->offset +
           (time - state->woke_at < state->waking.seconds ? state->waking.volts : 0);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    device_limit_list(config, "values", settings->values.count, IO_INPUTS, check->diag);
}

const struct device_model model_a2057 = {
    .name = "A2057",
    .summary = "Input-output head: two inputs, four logic outputs and two analog outputs",
    .keys = keys,
    .more_keys = dac_keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .variant = &io_heads[IO_A2057],
    .check = check,
    .command = command_a2057,
    .volts = volts,
};

const struct device_model model_a2081 = {
    .name = "A2081",
    .summary = "Input-output head: two inputs and eight logic outputs",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .variant = &io_heads[IO_A2081],
    .check = check,
    .command = command,
    .volts = volts,
};
