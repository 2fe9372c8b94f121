/* A wire position sensor: two TC255 cameras and a light in one head. */
#include "gateway/analysis/wps.h"

#include <string.h>

#include "gateway/lwdaq/instruments/cameras/calibration.h"
#include "gateway/lwdaq/instruments/cameras/expected.h"
#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "gateway/lwdaq/instruments/cameras/sensor.h"
#include "proto/heads.h"

/* Element 2 clocks both sensors, and reads the second. */
enum { FIRST_SENSOR = 1, BOTH_SENSORS = 2, BORDER_ROWS = 2 };

struct settings {
    struct sensor_settings camera;
    enum { HEAD_WPS2, HEAD_WPS1 } head;
    uint32_t source_element;
    bool simultaneous;
    struct flash_settings flash;
    struct wps_analysis analysis;
    struct calibration_settings calibration;
};

static const struct key keys[] = {
    {KEY(struct settings, head, key_choice), CHOICES("WPS2", "WPS1"), .fallback = "WPS2",
     .doc = "Sets the defaults of the next three keys. The flash is 20 ms on a WPS2, and 50 ms on "
            "a WPS1"},
    {KEY(struct settings, source_element, key_integer), .min = 1, .max = CAMERA_SOURCES,
     .doc = "The light: 1 on a WPS2, and 2 on a WPS1"},
    {KEY(struct settings, simultaneous, key_flag),
     .doc = "One flash serves both cameras: `yes` on a WPS2, and `no` on a WPS1"},
    FLASH_KEYS(struct settings, NULL, "1s", "120 160"),
    PICTURE_KEYS,
    {NAMED_KEY("threshold", struct settings, analysis.search.threshold, key_threshold),
     .fallback = "30 # 10 >", .doc = "In quotes, as for a BCAM, but on the gradient"},
    {NAMED_KEY("smooth", struct settings, analysis.search.smooth, key_flag), .fallback = "yes",
     .doc = "Blurs the picture first"},
    {NAMED_KEY("merge", struct settings, analysis.search.merge, key_flag), .fallback = "yes",
     .doc = "Joins the pieces of an edge"},
    {NAMED_KEY("reference", struct settings, analysis.reference, key_real), .fallback = "1220",
     .min = -1e5, .max = 1e5,
     .doc = "The row at which the edges are given, in um below the top of a camera's picture"},
    CALIBRATION_KEYS(struct settings, "the wire's `x` and `y`"),
    {0},
};

static void take_defaults_of_head(struct settings *settings, const struct section *section)
{
    bool first_model = settings->head == HEAD_WPS1;
    if (!section_find(section, "source_element"))
        settings->source_element = first_model ? 2 : 1;
    if (!section_find(section, "simultaneous"))
        settings->simultaneous = !first_model;
    if (!section_find(section, "flash"))
        settings->flash.first = (first_model ? 50 : 20) * MILLISECOND;
}

static void calibrate(struct instrument_description *description, const char *text)
{
    struct settings *settings = description->instrument->settings;
    struct wps_analysis *analysis = &settings->analysis;
    char fault[CALIBRATION_FAULT_SIZE];
    analysis->calibrated =
        find_wps_calibration(text, settings->calibration.serial, analysis->cameras, fault);
    if (!analysis->calibrated)
        describe_error(description, "calibration", "in %.150s, %s; correct it, or serial",
                       settings->calibration.path, fault);
    else if (*fault)
        diag_warning(
            description->diag, section_line(description->instrument->section, "calibration"),
            "calibration: in %.150s, %s; delete the wrong one", settings->calibration.path, fault);
    declare_calibration(description, analysis->cameras, sizeof analysis->cameras);
    declare_channel(description, "mm", "x")->main = false;
    declare_channel(description, "mm", "y")->main = false;
}

static void describe(struct instrument_description *description)
{
    struct instrument_config *instrument = description->instrument;
    struct settings *settings = instrument->settings;
    const struct sensor *sensor = sensor_of_type(TYPE_TC255);
    struct bounds usual = sensor->usable;
    usual.bottom = (uint16_t)(WPS_CAMERAS * sensor->rows - BORDER_ROWS);
    settings->camera.sensor = (unsigned)(sensor - sensors);
    settings->camera.element = BOTH_SENSORS;
    take_defaults_of_head(settings, instrument->section);
    sensor_describe(description, usual, WPS_CAMERAS);
    flash_describe(description, &settings->flash);
    declare_flashed_head(description, instrument->place);
    for (int camera = 1; camera <= WPS_CAMERAS; camera++) {
        declare_channel(description, "um", "%d.left", camera);
        declare_channel(description, "um", "%d.right", camera);
        declare_channel(description, "mrad", "%d.rotation", camera)->main = false;
    }
    const char *calibration = calibration_text(description, &settings->calibration);
    if (calibration)
        calibrate(description, calibration);
    declare_flashes(description, &settings->flash, 1);
}

static void expose(struct step *step)
{
    const struct settings *settings = step->settings;
    jobs_element(&step->jobs, BOTH_SENSORS);
    sensor_clear(step);
    jobs_element(&step->jobs, settings->source_element);
    jobs_timed(&step->jobs, JOB_FLASH, flash_time(&settings->flash, step->state));
    jobs_element(&step->jobs, BOTH_SENSORS);
    sensor_transfer(step);
}

static void store(struct step *step, unsigned element, uint32_t address)
{
    jobs_element(&step->jobs, element);
    jobs_wake(&step->jobs);
    sensor_store(step, address);
}

static enum step_status ask(struct step *step)
{
    const struct settings *settings = step->settings;
    uint32_t frame = sensor_bytes(sensor_of(&settings->camera));
    sensor_wake(step, 0);
    expose(step);
    store(step, FIRST_SENSOR, 0);
    if (!settings->simultaneous)
        expose(step);
    store(step, BOTH_SENSORS, frame);
    sensor_recheck(step);
    jobs_sleep(&step->jobs);
    jobs_fetch(&step->jobs, 0, WPS_CAMERAS * frame);
    return STEP_SEND_JOBS;
}

/* The first row of the second picture is black, and would spoil the levels of the whole. */
static struct image *unpack(const struct step *step, const uint8_t *bytes)
{
    struct image *image = sensor_image(step);
    uint8_t *seam = image->pixels + image_size(image) / WPS_CAMERAS;
    memcpy(image->pixels, bytes, image_size(image));
    memcpy(seam, seam - image->columns, image->columns);
    return image;
}

static enum step_status step(struct step *step)
{
    const struct settings *settings = step->settings;
    const uint8_t *bytes = step->bytes;
    if (step->number == 0)
        return ask(step);
    if (!sensor_camera_answered(step, &bytes))
        return step_fail(step, QUALITY_NO_DEVICE, no_camera_cause);
    if (flash_accept_field(&settings->flash, step->state, step, unpack(step, bytes)))
        return STEP_FINISHED;
    return ask(step);
}

static void analyse(const void *settings, const struct image *image, struct findings *findings)
{
    analyse_wps(&((const struct settings *)settings)->analysis, image, findings);
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    struct expected_picture *picture = &expectation->picture;
    expect_picture(instrument, expectation);
    expect_flash(picture, &settings->flash, &settings->camera);
    picture->kind = PICTURE_WIRE;
    picture->element = 0;
    picture->flashed[0] = (uint8_t)settings->source_element;
    picture->flashed_count = settings->flash.first > 0;
    for (uint32_t camera = 0; camera < WPS_CAMERAS; camera++)
        for (uint32_t edge = WPS_LEFT; edge <= WPS_RIGHT; edge++)
            expect_position(expectation, (struct expected_position){
                                             .high = picture->sensor->columns,
                                             .scale = sensor_traits(&settings->camera).pixel_um,
                                             .channel = camera * WPS_CAMERA_READINGS + edge});
}

const struct instrument_type type_wps = {
    .name = "wps",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A3022\nwire = 1400+sine(100 1e-5) -30 2100 12", .tolerance = 1},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct flash_state),
    .uses_pool = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
    .analyse = analyse,
    .expect = expect,
};
