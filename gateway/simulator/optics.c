/* Cameras, light sources, and the heads that are both. A source adds up how long it has been lit;
 * a sensor takes the difference between its clear and its transfer. */
#include <math.h>
#include <string.h>

#include "gateway/simulator/rtd.h"
#include "gateway/simulator/scene.h"
#include "proto/bytes.h"

enum { MOST_SOURCES = 15, USUAL_POWER = 7 };

struct variant {
    unsigned sensors, sources;
    enum { BY_CAMERA_BITS, BY_LED_BITS, BY_NUMBER } lit;
    bool ignores_wake;
    enum device_type sensor;   /* if `sensor` is no key of the model */
    enum rtd_kind thermometer; /* if the model has `volts` */
};

struct settings {
    struct scene scene; /* first, for scene_keys */
    struct rtd_settings rtd;
};

struct state {
    double lit_seconds[MOST_SOURCES + 1], word_time;
    struct well {
        bool cleared;
        struct charge at_clear, stored;
    } wells[2];
    struct rtd_state rtd;
};

static void command(struct device *device, uint16_t word, double time);

static const struct variant *variant_of(const struct device_config *config)
{
    return config->model->variant;
}

static unsigned source_count(const struct device_config *config)
{
    return config->model->command == command ? variant_of(config)->sources : 0;
}

/* How brightly the latest word lights a source; 1 is usual. */
static double light(const struct device *device, unsigned source)
{
    const struct variant *variant = variant_of(device->config);
    unsigned word = device->word;
    if (!(word & WORD_WAKE) && !variant->ignores_wake)
        return 0;
    if (variant->lit == BY_NUMBER)
        return word >> 8 == source ? (double)(word & MULTISOURCE_POWER) / USUAL_POWER : 0;
    return (word & DC(variant->lit == BY_LED_BITS ? source : CAMERA_FIRST_SOURCE + source - 1)) !=
           0;
}

static double lit_seconds(const struct device *device, unsigned source, double time)
{
    const struct state *state = device->state;
    return state->lit_seconds[source] + light(device, source) * fmax(time - state->word_time, 0);
}

/* The running totals now, less those in `since`. */
static struct charge gathered(const struct device *device, const struct charge *since, double time)
{
    const struct scene *scene = device->config->settings;
    struct charge charge = {.seconds = time - since->seconds};
    for (size_t i = 0; i < scene->spot_count; i++)
        charge.lit_seconds[i] = lit_seconds(&device->siblings[scene->sources[i]->index],
                                            scene->source_elements.items[i], time) -
                                since->lit_seconds[i];
    if (scene->mask.source)
        charge.mask_seconds =
            lit_seconds(&device->siblings[scene->mask.source->index], scene->mask.element, time) -
            since->mask_seconds;
    return charge;
}

static void clock_well(struct device *device, struct well *well, enum sensor_clock clock,
                       double time)
{
    static const struct charge none;
    if (clock == CLOCK_TRANSFER)
        well->stored = well->cleared ? gathered(device, &well->at_clear, time) : none;
    well->at_clear = gathered(device, &none, time);
    well->cleared = true;
}

static enum sensor_family family_of(const struct device *device)
{
    const struct scene *scene = device->config->settings;
    return sensors[scene->sensor].family;
}

static unsigned selected_sensor(const struct device *device)
{
    return variant_of(device->config)->sensors == 2 && !(device->word & CAMERA_FIRST_SENSOR);
}

static struct rtd_circuit thermometer_of(struct device *device)
{
    const struct settings *settings = device->config->settings;
    struct state *state = device->state;
    return (struct rtd_circuit){device, variant_of(device->config)->thermometer, &settings->rtd,
                                &state->rtd, 0};
}

static void command(struct device *device, uint16_t word, double time)
{
    const struct variant *variant = variant_of(device->config);
    struct state *state = device->state;
    for (unsigned source = 1; source <= variant->sources; source++)
        state->lit_seconds[source] = lit_seconds(device, source, time);
    state->word_time = time;
    if (device->config->model->volts)
        rtd_command(thermometer_of(device), word, time);

    for (unsigned i = 0; i < variant->sensors; i++) {
        if (!(word & WORD_WAKE))
            state->wells[i] = (struct well){0};
        else if (family_of(device) == FAMILY_INTERLINE && (word & (ICX_SUBSTRATE | ICX_READ_PULSE)))
            clock_well(device, &state->wells[i],
                       word & ICX_SUBSTRATE ? CLOCK_CLEAR : CLOCK_TRANSFER, time);
    }
}

static void clock_sensor(struct device *device, enum sensor_clock clock, double time)
{
    struct state *state = device->state;
    if (family_of(device) != FAMILY_INTERLINE)
        clock_well(device, &state->wells[selected_sensor(device)], clock, time);
}

static void pixels(struct device *device, const struct sensor *read_as, double time, uint8_t *out)
{
    const struct scene *scene = device->config->settings;
    struct well *well = &((struct state *)device->state)->wells[selected_sensor(device)];
    if (family_of(device) == FAMILY_FULL_FRAME)
        clock_well(device, well, CLOCK_TRANSFER, time);
    if (scene->seen_by && scene->seen_by != selected_sensor(device) + 1)
        well->stored = (struct charge){.seconds = well->stored.seconds};
    scene_draw(scene, device, read_as, &well->stored, time, out);
    well->stored = (struct charge){0};
}

static double thermometer_volts(struct device *device, double time)
{
    return rtd_volts(thermometer_of(device), time);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    struct settings *settings = config->settings;
    if (variant_of(config)->sensor)
        settings->scene.sensor = (unsigned)(sensor_of_type(variant_of(config)->sensor) - sensors);
    device_limit_list(config, "values", settings->rtd.values.count,
                      rtd_heads[variant_of(config)->thermometer].element_count, check->diag);
    scene_check(&settings->scene, config, source_count, check);
}

static const struct key sensor_keys[] = {
    {KEY(struct scene, sensor, key_choice), .choices = sensor_names, .fallback = "TC255",
     .doc = "The image sensor"},
    {0},
};

static const struct key thermometer_keys[] = {RTD_MODEL_KEYS(struct settings), {0}};

#define SOURCE(model_name, text, ...)                                                         \
    .name = (model_name), .summary = (text), .variant = &(const struct variant){__VA_ARGS__}, \
    .settings_size = sizeof(struct settings), .state_size = sizeof(struct state),             \
    .command = command
#define CAMERA(...) \
    SOURCE(__VA_ARGS__), .keys = scene_keys, .check = check, .clock = clock_sensor, .pixels = pixels

const struct device_model model_camera = {
    CAMERA("camera", "Any of the six sensors, and four lasers", .sensors = 1, .sources = 4),
    .more_keys = sensor_keys};
const struct device_model model_a2056 = {
    CAMERA("A2056", "Camera: one TC255", .sensors = 1, .sensor = TYPE_TC255)};
const struct device_model model_a2048 = {CAMERA("A2048", "Azimuthal BCAM: one TC255, and lasers",
                                                .sensors = 1, .sources = 4, .sensor = TYPE_TC255)};
const struct device_model model_a2051 = {CAMERA("A2051", "Polar BCAM: two TC255, and four lasers",
                                                .sensors = 2, .sources = 4, .sensor = TYPE_TC255)};
const struct device_model model_a3025 = {
    CAMERA("A3025", "H-BCAM: two ICX424, four lasers and two LED arrays", .sensors = 2,
           .sources = ICX_SOURCES, .sensor = TYPE_ICX424)};
const struct device_model model_a2044 = {
    CAMERA("A2044", "Bar head: four temperature sensors, two TC255 and two LED arrays",
           .sensors = 2, .sources = 2, .sensor = TYPE_TC255, .thermometer = RTD_A2044),
    .more_keys = thermometer_keys, .volts = thermometer_volts};
const struct device_model model_a3022 = {
    CAMERA("A3022", "Wire position sensor: two temperature sensors, two TC255 and LED arrays",
           .sensors = 2, .sources = 2, .sensor = TYPE_TC255, .thermometer = RTD_A3022),
    .more_keys = thermometer_keys, .volts = thermometer_volts};
const struct device_model model_a2045 = {
    SOURCE("A2045", "LED mask", .sources = 1, .lit = BY_LED_BITS)};
const struct device_model model_a2052 = {SOURCE("A2052", "LED mask that ignores the wake bit",
                                                .sources = 1, .lit = BY_LED_BITS,
                                                .ignores_wake = true)};
const struct device_model model_multisource = {
    SOURCE("multisource", "Fifteen numbered sources with a power setting", .sources = MOST_SOURCES,
           .lit = BY_NUMBER)};
