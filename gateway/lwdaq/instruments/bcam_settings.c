#include "gateway/lwdaq/instruments/bcam.h"

_Static_assert(IMAGE_MAX_SPOTS *(SPOT_READINGS + BEARING_READINGS) <= MAX_READINGS,
               "every spot may have bearings");

const struct key bcam_keys[] = {
    EXPOSURE_KEYS("head", "3 4", "10us", "10ms"),
    {NAMED_KEY("spots", struct bcam_settings, analysis.spots, key_integer), .min = 1,
     .max = IMAGE_MAX_SPOTS, .doc = "How many to expect. By default one for each source"},
    {NAMED_KEY("order", struct bcam_settings, analysis.order, key_choice),
     .choices = spot_order_names, .fallback = "x", .doc = "How the spots are numbered; see below"},
    {NAMED_KEY("threshold", struct bcam_settings, analysis.threshold, key_threshold),
     .fallback = "10 #", .doc = "In quotes; see below"},
    {NAMED_KEY("min_peak", struct bcam_settings, analysis.min_peak, key_integer), .fallback = "0",
     .max = 255, .doc = "A spot whose peak is lower does not count"},
    {KEY(struct bcam_settings, track, key_flag), .fallback = "no",
     .doc = "Fetches only the rows around the spots, while they stay there"},
    CALIBRATION_KEYS(struct bcam_settings, "the bearings"),
    {KEY(struct bcam_settings, direction, key_choice), .choices = direction_names,
     .fallback = "front", .doc = "Which of the unit's calibrated cameras this is"},
    {KEY(struct bcam_settings, sensor_centre, key_reals), .max = 1e5,
     .doc = "Its x and y in um, for a calibration with the sensor code 3"},
    {0},
};

static bool count_spots(struct description *description)
{
    struct bcam_settings *settings = description->instrument->settings;
    struct bcam_analysis *analysis = &settings->analysis;
    analysis->sources = (uint32_t)settings->exposure.sources.elements.count;
    if (!analysis->spots)
        analysis->spots = analysis->sources;
    if (analysis->order == ORDER_SOURCE && analysis->spots != analysis->sources)
        describe_error(description, "spots", "order = source has one spot a source; remove this");
    if (analysis->spots > IMAGE_MAX_SPOTS)
        describe_error(description, "source_elements", "there are more than %d; list fewer",
                       IMAGE_MAX_SPOTS);
    return analysis->spots <= IMAGE_MAX_SPOTS;
}

/* The centre that a calibration assumes holds only for its own kind of sensor. */
static void check_sensor(struct description *description, struct bcam_calibration *camera)
{
    const struct bcam_settings *settings = description->instrument->settings;
    enum device_type type = sensor_of(&settings->exposure.camera)->type;
    const struct real_list *centre = &settings->sensor_centre;
    if (camera->code == CODE_OWN_CENTRE && centre->count == 2) {
        camera->centre_x_um = centre->items[0];
        camera->centre_y_um = centre->items[1];
    } else if (camera->code == CODE_OWN_CENTRE) {
        describe_error(description, "sensor_centre",
                       "the calibration has the sensor code 3; give the centre's x and y in um");
    } else if (centre->count) {
        describe_error(description, "sensor_centre", "the calibration has its own; remove this");
    } else if (camera->code == CODE_TC255 ? type != TYPE_TC255
                                          : type != TYPE_ICX424 && type != TYPE_ICX424Q) {
        describe_error(description, "serial", "%s was calibrated with the sensor %s, not %s",
                       settings->calibration.serial,
                       camera->code == CODE_TC255 ? "TC255" : "ICX424",
                       sensor_names[settings->exposure.camera.sensor]);
    }
}

static void calibrate(struct description *description, const char *text)
{
    struct bcam_settings *settings = description->instrument->settings;
    const struct section *section = description->instrument->section;
    const char *serial = settings->calibration.serial, *path = settings->calibration.path;
    struct bcam_calibration cameras[DIRECTION_COUNT], *camera = &cameras[settings->direction];
    char fault[CALIBRATION_FAULT_SIZE];
    if (!find_bcam_calibrations(text, serial, cameras, fault)) {
        describe_error(description, "calibration", "in %.150s, %s; correct it", path, fault);
        return;
    }
    if (camera->code == CODE_NONE) {
        describe_error(description, "serial", "%.150s has no %s camera of %s; check %s", path,
                       direction_names[settings->direction], serial,
                       cameras[!settings->direction].code ? "direction" : "the serial number");
        return;
    }
    if (cameras[!settings->direction].code && !section_find(section, "direction"))
        diag_warning(description->diag, section_line(section, "serial"),
                     "%s has two cameras, and this is taken for the front one; set direction",
                     serial);
    check_sensor(description, camera);
    settings->analysis.calibration = *camera;
    const double constants[] = {camera->axis_x, camera->axis_y, camera->rotation,
                                camera->length_um};
    declare_calibration(description, constants, sizeof constants);
}

void bcam_describe(struct description *description)
{
    const struct bcam_settings *settings = description->instrument->settings;
    exposure_describe(description);
    if (!count_spots(description))
        return;
    if (settings->analysis.order != ORDER_X)
        declare_selection(description, settings->analysis.order);
    const char *calibration = calibration_text(description, &settings->calibration);
    if (calibration)
        calibrate(description, calibration);
    for (uint32_t spot = 1; spot <= settings->analysis.spots; spot++) {
        declare_channel(description, "um", "%u.x", spot);
        declare_channel(description, "um", "%u.y", spot);
        declare_channel(description, "counts", "%u.peak", spot)->main = false;
    }
    for (uint32_t spot = 1; calibration && spot <= settings->analysis.spots; spot++) {
        declare_channel(description, "mrad", "%u.bearing_x", spot)->main = false;
        declare_channel(description, "mrad", "%u.bearing_y", spot)->main = false;
    }
}
