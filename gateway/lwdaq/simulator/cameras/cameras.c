/* Cameras, light sources, and the heads that are both. A source adds up how long it has been lit;
 * a sensor takes the difference between its clear and its transfer. */
#include <math.h>
#include <string.h>

#include "gateway/config/source.h"
#include "gateway/lwdaq/simulator/cameras/scene.h"
#include "gateway/lwdaq/simulator/rtd.h"
#include "proto/bytes.h"

#define IRRADIATED_COUNTS_PER_SECOND 150
enum { USUAL_POWER = 7 };

struct variant {
    unsigned sensors, sources;
    enum { BY_CAMERA_BITS, BY_LED_BITS, BY_NUMBER } lit;
    bool ignores_wake, has_hot_pixels;
    unsigned wire_light;       /* the source behind the wire, if it is a WPS */
    bool stores_one;           /* reading one sensor empties the other */
    enum device_type sensor;   /* if `sensor` is no key of the model */
    enum rtd_kind thermometer; /* if the model has `volts` */
};

struct settings {
    struct scene scene; /* first, for scene_keys */
    struct rtd_settings rtd;
};

struct state {
    double word_time;
    /* The charge in one image sensor. */
    struct well {
        bool cleared;
        struct sensor_charge at_clear, stored;
    } wells[2];
    struct rtd_state rtd;
    double lit_seconds[]; /* of each source, by its number */
};

static void command(struct sim_device *device, uint16_t word, double time);

static const struct variant *variant_of(const struct device_config *config)
{
    return config->model->variant;
}

static unsigned first_source(const struct variant *variant)
{
    return variant->lit == BY_NUMBER ? 0 : 1;
}

static bool has_source(const struct device_config *config, unsigned source)
{
    const struct variant *variant = variant_of(config);
    return config->model->command == command && source - first_source(variant) < variant->sources;
}

/* How brightly the latest word lights a source; 1 is usual. */
static double light(const struct sim_device *device, unsigned source)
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

static double lit_seconds(const struct sim_device *device, unsigned source, double time)
{
    const struct state *state = device->state;
    return state->lit_seconds[source] + light(device, source) * fmax(time - state->word_time, 0);
}

/* The running totals now, less those in `since`. */
static struct sensor_charge gathered(const struct sim_device *device,
                                     const struct sensor_charge *since, double time)
{
    const struct scene *scene = device->config->settings;
    struct sensor_charge charge = {.seconds = time - since->seconds};
    for (size_t i = 0; i < scene->spot_count; i++)
        charge.lit_seconds[i] = lit_seconds(&device->siblings[scene->sources[i]->index],
                                            scene->source_elements.items[i], time) -
                                since->lit_seconds[i];
    if (scene->mask.source)
        charge.mask_seconds =
            lit_seconds(&device->siblings[scene->mask.source->index], scene->mask.element, time) -
            since->mask_seconds;
    if (variant_of(device->config)->wire_light)
        charge.wire_seconds =
            lit_seconds(device, variant_of(device->config)->wire_light, time) - since->wire_seconds;
    return charge;
}

static void clock_well(struct sim_device *device, struct well *well, enum sensor_clock clock,
                       double time)
{
    static const struct sensor_charge none;
    if (clock == CLOCK_TRANSFER)
        well->stored = well->cleared ? gathered(device, &well->at_clear, time) : none;
    well->at_clear = gathered(device, &none, time);
    well->cleared = true;
}

static enum sensor_family family_of(const struct sim_device *device)
{
    const struct scene *scene = device->config->settings;
    return sensors[scene->sensor].family;
}

static unsigned selected_sensor(const struct sim_device *device)
{
    return variant_of(device->config)->sensors == 2 && !(device->word & CAMERA_FIRST_SENSOR);
}

static struct rtd_circuit thermometer_of(struct sim_device *device)
{
    const struct settings *settings = device->config->settings;
    struct state *state = device->state;
    return (struct rtd_circuit){device, variant_of(device->config)->thermometer, &settings->rtd,
                                &state->rtd, 0};
}

static void command(struct sim_device *device, uint16_t word, double time)
{
    const struct variant *variant = variant_of(device->config);
    struct state *state = device->state;
    for (unsigned source = first_source(variant); has_source(device->config, source); source++)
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

static void clock_sensor(struct sim_device *device, enum sensor_clock clock, double time)
{
    struct state *state = device->state;
    if (family_of(device) != FAMILY_INTERLINE)
        clock_well(device, &state->wells[selected_sensor(device)], clock, time);
    /* In a WPS, the clocks of the second sensor reach the first too. */
    if (variant_of(device->config)->wire_light && selected_sensor(device))
        clock_well(device, &state->wells[0], clock, time);
}

static void pixels(struct sim_device *device, const struct sensor *read_as, double time,
                   uint8_t *out)
{
    const struct scene *scene = device->config->settings;
    struct state *state = device->state;
    struct well *well = &state->wells[selected_sensor(device)];
    if (family_of(device) == FAMILY_FULL_FRAME)
        clock_well(device, well, CLOCK_TRANSFER, time);
    if (scene->seen_by && scene->seen_by != selected_sensor(device) + 1)
        well->stored = (struct sensor_charge){.seconds = well->stored.seconds};
    well->stored.sensor = selected_sensor(device);
    if (variant_of(device->config)->stores_one)
        state->wells[!selected_sensor(device)].stored = (struct sensor_charge){0};
    scene_draw(scene, device, read_as, &well->stored, time, out);
    well->stored = (struct sensor_charge){0};
}

static double thermometer_volts(struct sim_device *device, double time)
{
    return rtd_volts(thermometer_of(device), time);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    struct settings *settings = config->settings;
    if (variant_of(config)->sensor)
        settings->scene.sensor = (unsigned)(sensor_of_type(variant_of(config)->sensor) - sensors);
    if (variant_of(config)->has_hot_pixels && !section_find(config->section, "hot_pixels"))
        settings->scene.dark_current = IRRADIATED_COUNTS_PER_SECOND;
    rtd_check(&settings->rtd, variant_of(config)->thermometer, config, check->diag);
    scene_check(&settings->scene, config, has_source, check);
}

static const struct key sensor_keys[] = {
    {KEY(struct scene, sensor, key_choice), .choices = sensor_names, .fallback = "TC255",
     .doc = "The image sensor"},
    {0},
};

static const struct key thermometer_keys[] = {RTD_MODEL_KEYS(struct settings), {0}};

// clang-format off
#define WIRE_KEYS \
    {NAMED_KEY("wire", struct scene, wire.images, key_signals), \
     .doc = "The wire as camera 1 sees it, and then camera 2: its middle in um, half-way down " \
            "the picture, and its rotation in mrad"}, \
    {NAMED_KEY("wire_width", struct scene, wire.width, key_real), .fallback = "100", .min = 1, \
     .max = 3000, .doc = "Of its image, in um"}, \
    {NAMED_KEY("wire_light", struct scene, wire.brightness, key_real), .fallback = "3", .max = 1e6, \
     .doc = "The counts that the light behind it adds in 1 ms"}
// clang-format on

static const struct key wps1_keys[] = {WIRE_KEYS, {0}};
static const struct key wps2_keys[] = {WIRE_KEYS, RTD_MODEL_KEYS(struct settings), {0}};

#define SOURCE(model_name, text, count, ...)                             \
    .name = (model_name), .summary = (text),                             \
    .variant = &(const struct variant){.sources = (count), __VA_ARGS__}, \
    .settings_size = sizeof(struct settings),                            \
    .state_size = sizeof(struct state) + ((count) + 1) * sizeof(double), .command = command
#define CAMERA(...) \
    SOURCE(__VA_ARGS__), .keys = scene_keys, .check = check, .clock = clock_sensor, .pixels = pixels

const struct device_model model_camera = {
    CAMERA("camera", "Any of the six sensors, and four lasers", CAMERA_SOURCES, .sensors = 1),
    .more_keys = sensor_keys};
const struct device_model model_a2056 = {
    CAMERA("A2056", "Camera: one TC255", 0, .sensors = 1, .sensor = TYPE_TC255)};
const struct device_model model_a2048 = {CAMERA("A2048", "Azimuthal BCAM: one TC255, and lasers",
                                                CAMERA_SOURCES, .sensors = 1, .sensor = TYPE_TC255,
                                                .has_hot_pixels = true)};
const struct device_model model_a2051 = {CAMERA("A2051", "Polar BCAM: two TC255, and four lasers",
                                                CAMERA_SOURCES, .sensors = 2, .sensor = TYPE_TC255,
                                                .has_hot_pixels = true)};
const struct device_model model_a3025 = {
    CAMERA("A3025", "H-BCAM: two ICX424, four lasers and two LED arrays", ICX_SOURCES, .sensors = 2,
           .sensor = TYPE_ICX424, .has_hot_pixels = true)};
const struct device_model model_a2044 = {
    CAMERA("A2044", "Bar head: four temperature sensors, two TC255 and two LED arrays", 2,
           .sensors = 2, .sensor = TYPE_TC255, .thermometer = RTD_A2044),
    .more_keys = thermometer_keys, .volts = thermometer_volts};
const struct device_model model_a3022 = {
    CAMERA("A3022", "Wire position sensor WPS2: two TC255, a light and two temperature sensors", 2,
           .sensors = 2, .sensor = TYPE_TC255, .wire_light = 1, .thermometer = RTD_A3022),
    .more_keys = wps2_keys, .volts = thermometer_volts};
const struct device_model model_wps1 = {
    CAMERA("WPS1", "Wire position sensor whose two TC255 each need a flash of their own", 2,
           .sensors = 2, .sensor = TYPE_TC255, .wire_light = 2, .stores_one = true),
    .more_keys = wps1_keys};
const struct device_model model_a2045 = {SOURCE("A2045", "LED mask", 1, .lit = BY_LED_BITS)};
const struct device_model model_a2052 = {SOURCE("A2052", "LED mask that ignores the wake bit", 1,
                                                .lit = BY_LED_BITS, .ignores_wake = true)};
const struct device_model model_multisource = {SOURCE("multisource",
                                                      "256 numbered sources with a power setting",
                                                      MULTISOURCE_SOURCES, .lit = BY_NUMBER)};
