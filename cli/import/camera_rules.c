/* The rules for the instruments that take pictures. */
#include <stdlib.h>
#include <string.h>

#include "cli/import/rules.h"
#include "proto/bytes.h"
#include "proto/driver.h"

// clang-format off
#define PICTURE_PARAMETERS \
    {"daq_image_left", NULL}, {"daq_image_top", NULL}, {"daq_image_right", NULL}, \
    {"daq_image_bottom", NULL}, {"daq_image_width", NULL}, {"daq_image_height", NULL}
#define SENSOR_PARAMETERS(type) \
    PICTURE_PARAMETERS, {"daq_device_type", (type)}, {"daq_device_element", "2"}
#define FLASH_PARAMETERS(seconds, min_peak, max_peak) \
    {"daq_flash_seconds", (seconds)}, {"flash_seconds_max", "1"}, {"daq_adjust_flash", "0"}, \
    {"peak_min", (min_peak)}, {"peak_max", (max_peak)}, {"analysis_pixel_size_um", NULL}
#define SOURCE_PARAMETERS(socket, elements, type) \
    {"daq_source_ip_addr", "*"}, {"daq_source_driver_socket", (socket)}, \
    {"daq_source_mux_socket", "1"}, {"daq_source_device_element", (elements)}, \
    {"daq_source_device_type", (type)}, {"daq_source_power", "7"}, {"daq_subtract_background", "0"}
// clang-format on

static bool differs(const struct step_conversion *c, const char *name, double default_value)
{
    return is_given(c, name) && strtod(value_of(c, name), NULL) != default_value;
}

static void expect_number(struct step_conversion *c, const char *name, double expected)
{
    if (differs(c, name, expected))
        warn_of(
            c, name,
            arena_printf(c->arena, "%s is not carried over; this sensor has %g", name, expected));
}

static void put_bounds(struct step_conversion *c, struct bounds defaults)
{
    static const char *const names[] = {"daq_image_left", "daq_image_top", "daq_image_right",
                                        "daq_image_bottom"};
    const int default_edges[] = {defaults.left, defaults.top, defaults.right, defaults.bottom};
    struct word_list edges = {.count = ARRAY_LEN(names)};
    bool any = false;
    for (size_t i = 0; i < edges.count; i++) {
        bool set = is_given(c, names[i]) && !has_value(c, names[i], "-1");
        edges.items[i] =
            set ? value_of(c, names[i]) : arena_printf(c->arena, "%d", default_edges[i]);
        any |= set;
    }
    if (any)
        put_words(c, "bounds", &edges);
}

static const struct sensor *sensor_of_parameter(const struct step_conversion *c, const char *name)
{
    return sensor_of_type((unsigned)strtoul(value_of(c, name), NULL, 10));
}

/* The makers' instruments differ in the first row of a TC255 that they use. */
static const struct sensor *put_sensor(struct step_conversion *c, uint16_t tc255_top)
{
    const struct sensor *sensor = sensor_of_parameter(c, "daq_device_type");
    if (!sensor) {
        c->skip_reason = "daq_device_type is no image sensor that lwgate knows";
        return NULL;
    }
    put_place(c);
    put(c, "sensor", sensor_names[sensor - sensors]);
    put(c, "element", value_of(c, "daq_device_element"));
    expect_number(c, "daq_image_width", sensor->columns);
    expect_number(c, "daq_image_height", sensor->rows);
    struct bounds defaults = sensor->usable;
    if (sensor->type == TYPE_TC255)
        defaults.top = tc255_top;
    put_bounds(c, defaults);
    return sensor;
}

static void put_pixel(struct step_conversion *c, const struct sensor *sensor)
{
    if (differs(c, "analysis_pixel_size_um", sensor->pixel_um))
        put(c, "pixel", value_of(c, "analysis_pixel_size_um"));
}

static void convert_camera(struct step_conversion *c)
{
    put_sensor(c, 2);
    put_seconds(c, "exposure", "daq_exposure_seconds");
    if (!is_on(c, "daq_anti_blooming"))
        put(c, "anti_blooming", "no");
}

const struct import_rule rule_camera = {
    "Camera",
    "camera",
    {PLACE("1", "1"),
     SENSOR_PARAMETERS("6"),
     {"daq_exposure_seconds", "0.04"},
     {"daq_anti_blooming", "1"}},
    convert_camera,
};

/* Flashes. */

static const char *source_type(const struct step_conversion *c)
{
    const char *name = "daq_source_device_type";
    const struct sensor *sensor = sensor_of_parameter(c, name);
    if (has_value(c, name, "1"))
        return "led";
    if (has_value(c, name, "9"))
        return "multisource";
    if (has_value(c, name, value_of(c, "daq_device_type")))
        return "head";
    return sensor ? sensor_names[sensor - sensors]
                  : value_of(c, name); /* for the check to refuse */
}

static void put_source(struct step_conversion *c, const char *default_type)
{
    if (has_value(c, "daq_source_driver_socket", "0"))
        c->skip_reason = "it flashes no source (socket 0)";
    bool same_relay = has_value(c, "daq_source_ip_addr", "*");
    struct imported_socket found =
        find_socket(c, value_of(c, same_relay ? "daq_ip_addr" : "daq_source_ip_addr"),
                    value_of(c, "daq_source_driver_socket"));
    if (!(c->source_driver = found.driver))
        return;
    put(c, "source_driver", found.driver->name);
    put(c, "source_socket", found.socket);
    put(c, "source_branch", value_of(c, "daq_source_mux_socket"));
    struct word_list elements = words_of(c, "daq_source_device_element");
    put_words(c, "source_elements", &elements);
    if (strcmp(source_type(c), default_type) != 0)
        put(c, "source_type", source_type(c));
    put_changed(c, "source_power", "daq_source_power");
    if (is_on(c, "daq_subtract_background"))
        put(c, "subtract_background", "yes");
}

/* The first word of daq_adjust_flash says which measure of brightness the makers steer. */
static void put_flash(struct step_conversion *c)
{
    static const char *const measures[] = {[2] = "the mean",
                                           [3] = "a percentile",
                                           [4] = "the Nth brightest pixel",
                                           [5] = "a spot's peak"};
    const char *word = words_of(c, "daq_adjust_flash").items[0];
    size_t code = (size_t)(word[0] - '0');
    put_seconds(c, "flash", "daq_flash_seconds");
    if (!is_on(c, "daq_adjust_flash") || strcmp(word, "0") == 0)
        return;
    put(c, "adjust_flash", "yes");
    put_seconds(c, "flash_max", "flash_seconds_max");
    if (code != 2)
        put(c, "aim_peak",
            arena_printf(c->arena, "%s %s", value_of(c, "peak_min"), value_of(c, "peak_max")));
    if (strcmp(word, "1") != 0)
        warn_of(
            c, "daq_adjust_flash",
            arena_printf(c->arena,
                         "daq_adjust_flash %.20s steers %s, but lwgate steers the peak, without "
                         "hot pixels; check aim_peak",
                         value_of(c, "daq_adjust_flash"),
                         code < ARRAY_LEN(measures) && measures[code] ? measures[code]
                                                                      : "something unknown"));
}

/* The makers may leave out the * of an absolute level, and the > after a number of pixels. */
static void put_threshold(struct step_conversion *c)
{
    const char *text = value_of(c, "analysis_threshold");
    int level = (int)strspn(text, "0123456789.");
    const char *rest = text + level + strspn(text + level, " ");
    bool has_symbol = *rest && strchr("*%#@$&", *rest);
    const char *limits = rest + has_symbol + strspn(rest + has_symbol, " ");
    int pixels = (int)strspn(limits, "0123456789");
    put(c, "threshold",
        arena_printf(c->arena, "%.*s %c%s%.*s%s%s", level, text, has_symbol ? *rest : '*',
                     *limits ? " " : "", pixels, limits,
                     pixels && !strpbrk(limits, "<>") ? " >" : "", limits + pixels));
}

/* The BCAM. */

static void put_spots(struct step_conversion *c)
{
    /* By the second word of analysis_num_spots. */
    static const char *const orders[] = {"brightness", "x", "y", "-x", "-y", "peak", "size"};
    struct word_list words = words_of(c, "analysis_num_spots");
    const char *count = words.count ? words.items[0] : "1";
    unsigned long code = words.count > 1 ? strtoul(words.items[1], NULL, 10) : 1;
    put(c, "spots", count);
    if (strcmp(count, "1") == 0)
        return;
    if (code < 1 || code > ARRAY_LEN(orders)) {
        warn_of(c, "analysis_num_spots",
                "lwgate lacks this order of spots, and numbers them by rising x; check `order`");
        return;
    }
    put(c, "order", orders[code - 1]);
    if (code == 1)
        warn_of(c, "analysis_num_spots",
                "spots are numbered by brightness, as in the script, and two that are nearly "
                "equally bright will be no-signal; `order = x` or `source` is safer");
}

static void convert_bcam(struct step_conversion *c)
{
    const struct sensor *sensor = put_sensor(c, 1);
    if (!sensor)
        return;
    put_pixel(c, sensor);
    expect_number(c, "analysis_add_x_um", sensor->x_offset_um);
    expect_number(c, "analysis_add_y_um", sensor->y_offset_um);
    put_source(c, "head");
    put_flash(c);
    put_spots(c);
    put_threshold(c);
}

const struct import_rule rule_bcam = {
    "BCAM",
    "bcam",
    {PLACE("5", "1"),
     SENSOR_PARAMETERS("2"),
     SOURCE_PARAMETERS("8", "3 4", "2"),
     FLASH_PARAMETERS("0.00001", "100", "180"),
     {"analysis_threshold", "10 #"},
     {"analysis_num_spots", "2"},
     {"analysis_add_x_um", NULL},
     {"analysis_add_y_um", NULL}},
    convert_bcam,
};

/* The Rasnik. */

static void put_reference(struct step_conversion *c)
{
    if (has_value(c, "analysis_reference_code", "3"))
        put(c, "reference",
            arena_printf(c->arena, "%s %s", value_of(c, "analysis_reference_x_um"),
                         value_of(c, "analysis_reference_y_um")));
    else if (has_value(c, "analysis_reference_code", "1"))
        put(c, "reference", "bounds");
    else if (!is_default(c, "analysis_reference_code"))
        put(c, "reference", "corner");
}

static void expect_analysis(struct step_conversion *c)
{
    if (strtol(value_of(c, "analysis_enable"), NULL, 10) % 10 == 0)
        warn_of(c, "analysis_enable", "lwgate analyses every picture, and this step did not");
}

/* The other values of analysis_enable tune the makers' analysis, which ours does not need. */
static void convert_rasnik(struct step_conversion *c)
{
    const struct sensor *sensor = put_sensor(c, 1);
    if (!sensor)
        return;
    put_pixel(c, sensor);
    put_source(c, "led");
    put_flash(c);
    put(c, "square", value_of(c, "analysis_square_size_um"));
    if (!is_given(c, "analysis_square_size_um"))
        warn_of(c, "analysis_square_size_um",
                "no step so far sets analysis_square_size_um, so the makers' 120 um is used; check "
                "`square`");
    put_changed(c, "orientation", "analysis_orientation_code");
    put_reference(c);
    put_changed(c, "rotation", "analysis_rotation_mrad");
    expect_analysis(c);
}

const struct import_rule rule_rasnik = {
    "Rasnik",
    "rasnik",
    {PLACE("6", "1"),
     SENSOR_PARAMETERS("2"),
     SOURCE_PARAMETERS("7", "1", "1"),
     FLASH_PARAMETERS("0.01", "150", "180"),
     {"analysis_enable", "1"},
     {"analysis_square_size_um", "120"},
     {"analysis_orientation_code", "0"},
     {"analysis_rotation_mrad", "0"},
     {"analysis_reference_code", "2"},
     {"analysis_reference_x_um", "0"},
     {"analysis_reference_y_um", "0"}},
    convert_rasnik,
};

/* The wire position sensor. Its picture is those of two TC255, one above the other. */

static void convert_wps(struct step_conversion *c)
{
    const struct sensor *sensor = sensor_of_type(TYPE_TC255);
    struct bounds defaults = sensor->usable;
    defaults.bottom = (uint16_t)(2 * sensor->rows - 2);
    put_place(c);
    put(c, "head", is_on(c, "daq_simultaneous") ? "WPS2" : "WPS1");
    put(c, "source_element", value_of(c, "daq_source_device_element"));
    expect_number(c, "daq_device_type", sensor->type);
    expect_number(c, "daq_image_width", sensor->columns);
    expect_number(c, "daq_image_height", 2 * sensor->rows);
    put_bounds(c, defaults);
    put_pixel(c, sensor);
    put_flash(c);
    put_threshold(c);
    put_changed(c, "reference", "analysis_reference_um");

    long level = strtol(value_of(c, "analysis_enable"), NULL, 10);
    expect_analysis(c);
    if (level == 1)
        put(c, "smooth", "no");
    if (level == 1 || level == 2)
        put(c, "merge", "no");
}

const struct import_rule rule_wps = {
    "WPS",
    "wps",
    {PLACE("1", "7"),
     PICTURE_PARAMETERS,
     FLASH_PARAMETERS("0.01", "120", "160"),
     {"daq_device_type", "2"},
     {"daq_source_device_element", "1"},
     {"daq_simultaneous", "1"},
     {"analysis_enable", "3"},
     {"analysis_threshold", "30 # 10"},
     {"analysis_reference_um", "1220"}},
    convert_wps,
};
