#include "gateway/import/rules.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/config/keys.h"
#include "proto/bytes.h"
#include "proto/controller.h"

#define PLACE(socket, branch)                                      \
    {"daq_ip_addr", "10.0.0.37"}, {"daq_driver_socket", (socket)}, \
    {                                                              \
        "daq_mux_socket", (branch)                                 \
    }
#define IMAGE_PARAMETERS(type)                                                          \
    {"daq_device_type", (type)}, {"daq_device_element", "2"}, {"daq_image_left", NULL}, \
        {"daq_image_top", NULL}, {"daq_image_right", NULL}, {"daq_image_bottom", NULL}, \
        {"daq_image_width", NULL},                                                      \
    {                                                                                   \
        "daq_image_height", NULL                                                        \
    }

int rule_parameter(const struct rule *rule, const char *name)
{
    for (int i = 0; rule->parameters[i].name; i++)
        if (strcmp(rule->parameters[i].name, name) == 0)
            return i;
    return -1;
}

static const char *value_of(const struct conversion *c, const char *name)
{
    int index = rule_parameter(c->rule, name);
    return c->values[index] ? c->values[index]->value : c->rule->parameters[index].usual;
}

static bool is_usual(const struct conversion *c, const char *name)
{
    const char *value = value_of(c, name),
               *usual = c->rule->parameters[rule_parameter(c->rule, name)].usual;
    return !value || (usual && strcmp(value, usual) == 0);
}

static bool is_on(const struct conversion *c, const char *name)
{
    const char *value = value_of(c, name);
    return strcmp(value, "0") != 0 && strcasecmp(value, "false") != 0 &&
           strcasecmp(value, "no") != 0;
}

/* Whatever the script holds stays one value. */
static void put(struct conversion *c, const char *key, const char *value)
{
    bool plain = *value && !value[strcspn(value, ";#\"\\")];
    fprintf(c->out, "%s = %s", key, plain ? "" : "\"");
    for (; *value; value++)
        fprintf(c->out, strchr("\"\\", *value) ? "\\%c" : "%c", *value);
    fputs(plain ? "\n" : "\"\n", c->out);
}

static void put_changed(struct conversion *c, const char *key, const char *name)
{
    if (!is_usual(c, name))
        put(c, key, value_of(c, name));
}

static void put_seconds(struct conversion *c, const char *key, const char *name)
{
    const char *text = value_of(c, name);
    double seconds;
    const char *rest = scan_real(text, &seconds);
    if (!rest || *rest)
        put(c, key, arena_printf(c->arena, "%ss", text)); /* which the check then refuses */
    else if (seconds < 1e-3)
        put(c, key, arena_printf(c->arena, "%.9gus", seconds * 1e6));
    else
        put(c, key, arena_printf(c->arena, "%.9gms", seconds * 1e3));
}

static void put_place(struct conversion *c)
{
    const char *socket = value_of(c, "daq_driver_socket");
    bool on_driver = rule_parameter(c->rule, "daq_actions") >= 0;
    /* The Diagnostic takes a base without a socket. */
    if (on_driver && strlen(socket) > 1 && !strchr(socket, ':'))
        socket = arena_printf(c->arena, "%s:1", socket);
    const char *driver = conversion_driver(c, value_of(c, "daq_ip_addr"), socket, &socket);
    if (!driver)
        return;
    put(c, "driver", driver);
    if (on_driver)
        return;
    put(c, "socket", socket);
    put(c, "branch", value_of(c, "daq_mux_socket"));
}

/* Leaves out the references, which give no channel, and repeats. */
static void put_elements(struct conversion *c)
{
    const char *text = value_of(c, "daq_device_element");
    char *rest = arena_printf(c->arena, "%s", text),
         *kept = arena_alloc(c->arena, strlen(text) + 3, 1);
    char *end = kept;
    *end++ = ' ';
    for (char *word; (word = strsep(&rest, " "));) {
        if (strcmp(word, "B") == 0 || strcmp(word, "T") == 0)
            conversion_warn(c, "daq_device_element",
                            "the references B and T get no channel, since they read as constants");
        else if (strstr(kept, arena_printf(c->arena, " %s ", word)))
            conversion_warn(c, "daq_device_element",
                            "an element that is listed twice gets one channel");
        else
            end = stpcpy(stpcpy(end, word), " ");
    }
    end[-1] = '\0';
    put(c, "elements", *kept ? kept + 1 : "");
}

static void convert_thermometer(struct conversion *c)
{
    put_place(c);
    put_changed(c, "head", "daq_device_name");
    put_elements(c);
}

static void convert_gauge(struct conversion *c)
{
    put_place(c);
    put_elements(c);
    put_changed(c, "bottom", "ref_bottom_y");
    put_changed(c, "top", "ref_top_y");
}

static void convert_flowmeter(struct conversion *c)
{
    put_place(c);
    put(c, "element", value_of(c, "daq_device_element"));
}

static void convert_voltmeter(struct conversion *c)
{
    const char *bits = value_of(c, "daq_logic_outputs");
    put_place(c);
    put_elements(c);
    put(c, "gain", is_on(c, "daq_hi_gain") ? "11" : "1");
    if (strlen(bits) != 4 || strspn(bits, "01") != 4)
        c->obstacle = "daq_logic_outputs is not four binary digits";
    put(c, "outputs", arena_printf(c->arena, "%lu", strtoul(bits, NULL, 2)));
    if (!is_on(c, "analysis_auto_calib"))
        conversion_warn(
            c, "analysis_auto_calib",
            "lwgate always corrects a voltmeter by its references and gain, and this step did not");
    if (strcmp(bits, "0000") != 0 && !is_on(c, "daq_no_sleep"))
        conversion_warn(
            c, "daq_logic_outputs",
            "the logic outputs will stay set between readings too; check that this is safe");
}

static void convert_diagnostic(struct conversion *c)
{
    const char *actions = value_of(c, "daq_actions");
    if (*actions && strcmp(actions, "none") != 0 && strcmp(actions, "loop_time") != 0) {
        c->obstacle = arena_printf(c->arena,
                                   "its actions (%.60s) are not a measurement; use the driver's "
                                   "power key, or the operation power",
                                   actions);
        return;
    }
    if (strcmp(actions, "loop_time") == 0)
        conversion_warn(c, "daq_actions", "the loop time gets no channel; lwgate probe shows it");
    put_place(c);
}

static void expect_number(struct conversion *c, const char *name, double expected)
{
    if (value_of(c, name) && strtod(value_of(c, name), NULL) != expected)
        conversion_warn(
            c, name,
            arena_printf(c->arena, "%s is not carried over; this sensor has %g", name, expected));
}

static const struct sensor *put_sensor(struct conversion *c, int usual_top)
{
    static const char *const edges[] = {"daq_image_left", "daq_image_top", "daq_image_right",
                                        "daq_image_bottom"};
    const struct sensor *sensor =
        sensor_of_type((unsigned)strtoul(value_of(c, "daq_device_type"), NULL, 10));
    if (!sensor) {
        c->obstacle = "daq_device_type is no image sensor that lwgate knows";
        return NULL;
    }
    put_place(c);
    put(c, "sensor", sensor_names[sensor - sensors]);
    put(c, "element", value_of(c, "daq_device_element"));
    expect_number(c, "daq_image_width", sensor->columns);
    expect_number(c, "daq_image_height", sensor->rows);

    const struct bounds *usable = &sensor->usable;
    const int usual[] = {usable->left, sensor->type == TYPE_TC255 ? usual_top : usable->top,
                         usable->right, usable->bottom};
    const char *bounds = "";
    bool given = false;
    for (size_t i = 0; i < ARRAY_LEN(edges); i++) {
        const char *edge = value_of(c, edges[i]);
        bool set = edge && strcmp(edge, "-1") != 0;
        bounds = arena_printf(c->arena, "%s %s", bounds,
                              set ? edge : arena_printf(c->arena, "%d", usual[i]));
        given |= set;
    }
    if (given)
        put(c, "bounds", bounds + 1);
    return sensor;
}

static void convert_camera(struct conversion *c)
{
    put_sensor(c, 2);
    put_seconds(c, "exposure", "daq_exposure_seconds");
    if (!is_on(c, "daq_anti_blooming"))
        put(c, "anti_blooming", "no");
}

/* Anything else stays as it is, for the check to refuse. */
static const char *sensor_name_of(const char *type)
{
    const struct sensor *sensor = sensor_of_type((unsigned)strtoul(type, NULL, 10));
    return sensor ? sensor_names[sensor - sensors] : type;
}

static void put_source(struct conversion *c)
{
    const char *address = value_of(c, "daq_source_ip_addr"),
               *type = value_of(c, "daq_source_device_type"), *socket;
    if (strcmp(value_of(c, "daq_source_driver_socket"), "0") == 0)
        c->obstacle = "it flashes no source (socket 0)";
    const char *driver =
        conversion_driver(c, strcmp(address, "*") ? address : value_of(c, "daq_ip_addr"),
                          value_of(c, "daq_source_driver_socket"), &socket);
    if (!driver)
        return;
    put(c, "source_driver", driver);
    put(c, "source_socket", socket);
    put(c, "source_branch", value_of(c, "daq_source_mux_socket"));
    put(c, "source_elements", value_of(c, "daq_source_device_element"));
    if (strcmp(type, "1") == 0 || strcmp(type, "9") == 0)
        put(c, "source_type", *type == '1' ? "led" : "multisource");
    else if (strcmp(type, value_of(c, "daq_device_type")) != 0)
        put(c, "source_type", sensor_name_of(type));
    put_changed(c, "source_power", "daq_source_power");
}

static void put_analysis(struct conversion *c)
{
    const char *spots = value_of(c, "analysis_num_spots"),
               *threshold = value_of(c, "analysis_threshold");
    size_t count_length = strcspn(spots, " "), level_length = strcspn(threshold, " ");
    put(c, "spots", arena_text(c->arena, spots, count_length));
    if (strtol(spots, NULL, 10) > 1 && strcmp(spots + count_length, " 2") != 0)
        conversion_warn(c, "analysis_num_spots",
                        "lwgate numbers spots by rising x, which may not be this script's order");
    /* A level without a symbol is an absolute one. */
    if (!strpbrk(threshold, "*%#@$&"))
        threshold = arena_printf(c->arena, "%.*s *%s", (int)level_length, threshold,
                                 threshold + level_length);
    put(c, "threshold", threshold);
}

static void convert_bcam(struct conversion *c)
{
    const struct sensor *sensor = put_sensor(c, 1);
    if (!sensor)
        return;
    expect_number(c, "analysis_pixel_size_um", sensor->pixel_um);
    expect_number(c, "analysis_add_x_um", sensor->x_offset_um);
    expect_number(c, "analysis_add_y_um", sensor->y_offset_um);
    put_source(c);
    put_seconds(c, "flash", "daq_flash_seconds");
    if (is_on(c, "daq_adjust_flash")) {
        put(c, "adjust_flash", "yes");
        put_seconds(c, "flash_max", "flash_seconds_max");
    }
    if (is_on(c, "daq_subtract_background"))
        put(c, "subtract_background", "yes");
    put_analysis(c);
}

const struct rule import_rules[] = {
    {"Thermometer",
     "thermometer",
     {PLACE("4", "1"), {"daq_device_element", "B T 1 2 3 4"}, {"daq_device_name", "A2053"}},
     convert_thermometer},
    {"Gauge",
     "gauge",
     {PLACE("1", "8"),
      {"daq_device_element", "2 B 4 T 5 3 1"},
      {"ref_bottom_y", "15.38"},
      {"ref_top_y", "25.69"}},
     convert_gauge},
    {"Flowmeter", "flowmeter", {PLACE("4", "1"), {"daq_device_element", "11"}}, convert_flowmeter},
    {"Voltmeter",
     "voltmeter",
     {PLACE("2", "1"),
      {"daq_device_element", "1"},
      {"daq_hi_gain", "0"},
      {"daq_logic_outputs", "0011"},
      {"daq_no_sleep", "0"},
      {"analysis_auto_calib", "0"}},
     convert_voltmeter},
    {"Inclinometer", "inclinometer", {PLACE("1", "1")}, put_place},
    {"Diagnostic", "diagnostic", {PLACE("1", "1"), {"daq_actions", "none"}}, convert_diagnostic},
    {"Camera",
     "camera",
     {PLACE("1", "1"),
      IMAGE_PARAMETERS("6"),
      {"daq_exposure_seconds", "0.04"},
      {"daq_anti_blooming", "1"}},
     convert_camera},
    {"BCAM",
     "bcam",
     {PLACE("5", "1"),
      IMAGE_PARAMETERS("2"),
      {"daq_source_ip_addr", "*"},
      {"daq_source_driver_socket", "8"},
      {"daq_source_mux_socket", "1"},
      {"daq_source_device_element", "3 4"},
      {"daq_source_device_type", "2"},
      {"daq_source_power", "7"},
      {"daq_flash_seconds", "0.00001"},
      {"flash_seconds_max", "1"},
      {"daq_adjust_flash", "0"},
      {"daq_subtract_background", "0"},
      {"analysis_threshold", "10 #"},
      {"analysis_num_spots", "2"},
      {"analysis_pixel_size_um", NULL},
      {"analysis_add_x_um", NULL},
      {"analysis_add_y_um", NULL}},
     convert_bcam},
    {0},
};

const char *harmless_parameter(const char *name, const char *value)
{
    static const char display[] = "it only changes what the makers' program shows";
    static const char same[] = "lwgate always works that way";
    static const struct {
        const char *name, *value, *reason;
    } rows[] = {
        {"intensify", NULL, display},          {"zoom", NULL, display},
        {"verbose_result", NULL, display},     {"memory_name", NULL, display},
        {"image_source", "daq", same},         {"analysis_enable", "1", same},
        {"daq_password", "no_password", same},
    };
    for (size_t i = 0; i < ARRAY_LEN(rows); i++)
        if (strcmp(rows[i].name, name) == 0 &&
            (!rows[i].value || strcmp(rows[i].value, value) == 0))
            return rows[i].reason;
    return NULL;
}
