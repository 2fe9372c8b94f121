#include "gateway/lwdaq/simulator/stand_in.h"

#include <string.h>

#include "gateway/lwdaq/simulator/rtd.h"
#include "proto/names.h"

enum { WORDS_OF_A_FLASH = 2 };

struct settings {
    struct integer_list words;
    struct signal_list values;
};

static const struct key keys[] = {
    {KEY(struct settings, words, key_integers), .max = UINT16_MAX},
    {KEY(struct settings, values, key_signals)},
    {0},
};

static double volts(struct sim_device *device, double time)
{
    const struct settings *settings = device->config->settings;
    size_t index = 0;
    while (index < settings->words.count &&
           (settings->words.items[index] | WORD_WAKE) != device->word)
        index++;
    return device_sense(device, &settings->values, index, time, 0);
}

static const struct device_model model_by_word = {
    .name = "stand-in", .keys = keys, .settings_size = sizeof(struct settings), .volts = volts};

const struct device_model *stand_in_circuit(const struct stand_in *stand_in)
{
    if (!stand_in->model)
        return &model_by_word;
    for (const struct device_model *const *model = thermometer_circuits; *model; model++)
        if (strcmp((*model)->name, stand_in->model) == 0)
            return *model;
    return NULL;
}

/* A camera keeps the first run of flashes after its clearing. A source on another driver may have
 * been flashed for another camera, so one on its own driver takes the place of that. */
static void see_flash(struct sim_device *camera, const struct sim_device *source, uint8_t element)
{
    struct seen_flashes *seen = &camera->seen;
    uint32_t driver = camera->config->driver;
    if (!seen->source || (seen->source->driver != driver && source->config->driver == driver))
        *seen = (struct seen_flashes){source->config, HASH_START, source->words, element};
    if (seen->source != source->config || seen->next_word != source->words)
        return;
    seen->hash = hash_bytes(seen->hash, &element, 1);
    seen->next_word += WORDS_OF_A_FLASH;
}

void stand_in_notice_flash(struct sim_device *source, uint8_t element)
{
    for (const struct watcher *each = source->config->watchers; each; each = each->next)
        see_flash(&source->siblings[each->camera->index], source, element);
}

double seeded_share(uint64_t seed, uint64_t index)
{
    return (double)(mixed_bits(seed + index) >> 11) * 0x1p-53;
}
