/* The positions of light sources in a camera's picture. A further step follows when a flash must
 * change, or when tracking has lost a spot. */
#include "gateway/analysis/bcam.h"

#include <stdlib.h>

#include "gateway/lwdaq/instruments/cameras/calibration.h"
#include "gateway/lwdaq/instruments/cameras/expected.h"
#include "gateway/lwdaq/instruments/cameras/exposure.h"
#include "proto/bytes.h"

#define MAKERS_WAKING (10 * MICROSECOND)

struct bcam_settings {
    struct exposure_settings exposure;
    struct bcam_analysis analysis;
    bool track;
    struct calibration_settings calibration;
    enum bcam_direction direction;
    struct real_list sensor_centre;
};

_Static_assert(IMAGE_MAX_SPOTS *(SPOT_READINGS + BEARING_READINGS) <= MAX_READINGS,
               "every spot may have bearings");

static const struct key keys[] = {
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
    {KEY(struct bcam_settings, direction, key_choice), .choices = bcam_direction_names,
     .fallback = "front", .doc = "Which of the unit's calibrated cameras this is"},
    {KEY(struct bcam_settings, sensor_centre, key_reals), .max = 1e5,
     .doc = "Its x and y in um, for a calibration with the sensor code 3"},
    {0},
};

static bool count_spots(struct instrument_description *description)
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
static void check_sensor(struct instrument_description *description,
                         struct bcam_calibration *camera)
{
    const struct bcam_settings *settings = description->instrument->settings;
    enum device_type type = sensor_of(&settings->exposure.camera)->type;
    const struct real_list *centre = &settings->sensor_centre;
    if (camera->code == SENSOR_CODE_OWN_CENTRE && centre->count == 2) {
        camera->centre_x_um = centre->items[0];
        camera->centre_y_um = centre->items[1];
    } else if (camera->code == SENSOR_CODE_OWN_CENTRE) {
        describe_error(description, "sensor_centre",
                       "the calibration has the sensor code 3; give the centre's x and y in um");
    } else if (centre->count) {
        describe_error(description, "sensor_centre", "the calibration has its own; remove this");
    } else if (camera->code == SENSOR_CODE_TC255 ? type != TYPE_TC255
                                                 : type != TYPE_ICX424 && type != TYPE_ICX424Q) {
        describe_error(description, "serial", "%s was calibrated with the sensor %s, not %s",
                       settings->calibration.serial,
                       camera->code == SENSOR_CODE_TC255 ? "TC255" : "ICX424",
                       sensor_names[settings->exposure.camera.sensor]);
    }
}

static void calibrate(struct instrument_description *description, const char *text)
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
    if (camera->code == SENSOR_CODE_NONE) {
        describe_error(description, "serial", "%.150s has no %s camera of %s; check %s", path,
                       bcam_direction_names[settings->direction], serial,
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

static size_t exposure_count(const struct bcam_settings *settings)
{
    return settings->analysis.order == ORDER_SOURCE ? settings->analysis.sources : 1;
}

static void describe(struct instrument_description *description)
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
    declare_flashes(description, &settings->exposure.flash, exposure_count(settings));
}

/* Both are in counts above the background. */
struct spot_light {
    int peak, total;
};

/* Tracking follows the spots, so that only the rows around them need be fetched. Zeroed, it asks
 * for a whole picture. */
struct tracking {
    struct row_band bands[IMAGE_MAX_SPOTS];
    size_t band_count;
    unsigned since_whole;
    nanos whole_at;
    /* Of the last whole picture. */
    struct image_levels levels;
    struct spot_light lights[IMAGE_MAX_SPOTS];
};

/* A whole picture takes as long as four tracked ones, so it waits for both of these. */
enum { READINGS_BETWEEN_WHOLE = 20 };
#define TIME_BETWEEN_WHOLE (10 * SECOND)

enum { BAND_MARGIN = 2 };

/* How far a tracked spot may fade before a whole picture must show that it is still the brightest.
 * The peak gets more room, since it depends on where the pixels fall. */
#define MIN_TOTAL_SHARE 0.8
#define MIN_PEAK_SHARE 0.7

static void tracking_stop(struct tracking *tracking)
{
    tracking->band_count = 0;
}

/* Starts a reading. Now and then it needs a whole picture, for the background. */
static void tracking_begin(struct tracking *tracking, nanos now)
{
    if (++tracking->since_whole >= READINGS_BETWEEN_WHOLE &&
        now - tracking->whole_at >= TIME_BETWEEN_WHOLE)
        tracking_stop(tracking);
}

static int by_top(const void *a, const void *b)
{
    return ((const struct row_band *)a)->top - ((const struct row_band *)b)->top;
}

static void add_band(struct tracking *tracking, struct row_band band)
{
    struct row_band *last =
        tracking->band_count ? &tracking->bands[tracking->band_count - 1] : NULL;
    if (last && band.top <= last->bottom + 1)
        last->bottom = MAX(last->bottom, band.bottom);
    else
        tracking->bands[tracking->band_count++] = band;
}

/* Something brighter outside the bands would set the threshold, and they would not show it. */
static bool spots_set_threshold(const struct image *image, const struct findings *findings)
{
    for (size_t part = 0; part < MAX(image->part_count, 1); part++) {
        const struct image *picture = image_part(image, part);
        uint8_t brightest = 0;
        for (size_t i = 0; i < findings->spot_count; i++)
            brightest = MAX(brightest, image_maximum(picture, &findings->spots[i].box));
        if (brightest < image_maximum(picture, &picture->bounds))
            return false;
    }
    return true;
}

/* Moves the bands to where a tracked picture has its spots. */
static void tracking_centre(struct tracking *tracking, const struct image *image,
                            const struct findings *findings)
{
    struct row_band bands[IMAGE_MAX_SPOTS];
    for (size_t i = 0; i < findings->spot_count; i++) {
        const struct bounds *box = &findings->spots[i].box;
        bands[i] = (struct row_band){(uint16_t)MAX(box->top - BAND_MARGIN, 0),
                                     (uint16_t)MIN(box->bottom + BAND_MARGIN, image->rows - 1)};
    }
    qsort(bands, findings->spot_count, sizeof *bands, by_top);
    tracking->band_count = 0;
    for (size_t i = 0; i < findings->spot_count; i++)
        add_band(tracking, bands[i]);
}

/* The pixels next to a spot's box count too, so that the threshold matters little. */
static struct spot_light light_of(const struct tracking *tracking, const struct image *image,
                                  const struct findings *findings, size_t spot)
{
    const struct image *picture = image_part(image, image->part_count ? spot : 0);
    const struct bounds *box = &findings->spots[spot].box;
    int background = tracking->levels.median;
    struct spot_light light = {.peak = image_maximum(picture, box) - background};
    /* A good spot does not touch the bounds, so these pixels exist. */
    for (size_t row = box->top - 1u; row <= box->bottom + 1u; row++)
        for (size_t column = box->left - 1u; column <= box->right + 1u; column++)
            light.total += image_row(picture, row)[column] - background;
    return light;
}

/* Chooses the bands from a whole picture and its spots. */
static void tracking_follow(struct tracking *tracking, const struct image *image,
                            const struct findings *findings, nanos now)
{
    if (!spots_set_threshold(image, findings))
        return;
    *tracking = (struct tracking){.whole_at = now, .levels = image_levels(image_part(image, 0))};
    for (size_t i = 0; i < findings->spot_count; i++)
        tracking->lights[i] = light_of(tracking, image, findings, i);
    tracking_centre(tracking, image, findings);
}

/* Those of the last whole picture, or NULL if this one is whole. */
static const struct image_levels *tracking_levels(const struct tracking *tracking)
{
    return tracking->band_count ? &tracking->levels : NULL;
}

/* Whether every spot is clear of the edges of its band. */
static bool tracking_holds(const struct tracking *tracking, const struct findings *findings)
{
    size_t inside = 0;
    for (size_t i = 0; i < findings->spot_count; i++) {
        const struct bounds *box = &findings->spots[i].box;
        for (size_t band = 0; band < tracking->band_count; band++)
            inside +=
                box->top > tracking->bands[band].top && box->bottom < tracking->bands[band].bottom;
    }
    return inside == findings->spot_count;
}

/* A spot that has faded may be a reflection, whose source has left the bands. */
static bool spots_have_faded(const struct tracking *tracking, const struct image *image,
                             const struct findings *findings)
{
    for (size_t i = 0; i < findings->spot_count; i++) {
        struct spot_light light = light_of(tracking, image, findings, i);
        if (light.total < MIN_TOTAL_SHARE * tracking->lights[i].total ||
            light.peak < MIN_PEAK_SHARE * tracking->lights[i].peak)
            return true;
    }
    return false;
}

struct state {
    struct flash_state flashes[IMAGE_MAX_SPOTS]; /* one for each exposure; they come first */
    struct tracking tracking;
};

static struct exposure exposure_of(const struct step *step, size_t index)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    struct light_source_list lit = settings->exposure.sources.elements;
    return (struct exposure){.lit = exposure_count(settings) > 1
                                        ? (struct light_source_list){lit.items + index, 1}
                                        : lit,
                             .flash = flash_time(&settings->exposure.flash, &state->flashes[index]),
                             .makers_waking = MAKERS_WAKING,
                             .bands = state->tracking.bands,
                             .band_count = state->tracking.band_count};
}

static enum step_status ask(struct step *step)
{
    step->first_used = step->number;
    for (size_t i = 0; i < exposure_count(step->settings); i++) {
        struct exposure exposure = exposure_of(step, i);
        exposure_ask(step, &exposure);
    }
    return STEP_SEND_JOBS;
}

/* NULL if the camera did not answer. */
static struct image *take_image(struct step *step)
{
    struct image *parts[IMAGE_MAX_SPOTS] = {0};
    const uint8_t *bytes = step->bytes;
    size_t wanted = exposure_count(step->settings), taken = 0;
    for (; taken < wanted; taken++) {
        struct exposure exposure = exposure_of(step, taken);
        if (!(parts[taken] = exposure_take(step, &exposure, &bytes)))
            break;
    }
    if (taken == 1 && wanted == 1)
        return parts[0];
    struct image *image = taken == wanted ? image_combine(parts, taken) : NULL;
    while (taken)
        image_release(parts[--taken]);
    return image;
}

/* Returns whether any flash has changed. */
static bool adjust_flashes(const struct step *step, const struct image *image)
{
    const struct bcam_settings *settings = step->settings;
    struct state *state = step->state;
    bool changed = false;
    if (!flash_may_adjust(&settings->exposure.flash, step))
        return false;
    for (size_t i = 0; i < exposure_count(settings); i++) {
        const struct image *part = image_part(image, i);
        struct image_levels levels = image_levels_with(part, tracking_levels(&state->tracking));
        changed |= flash_adjust(&settings->exposure.flash, &state->flashes[i],
                                lighting_of_spots(part, &levels));
    }
    return changed;
}

static enum step_status retake(struct step *step, struct image *image)
{
    image_release(image);
    tracking_stop(&((struct state *)step->state)->tracking);
    return ask(step);
}

static enum step_status conclude(struct step *step, struct image *image)
{
    const struct bcam_settings *settings = step->settings;
    struct tracking *tracking = &((struct state *)step->state)->tracking;
    struct findings findings = {0};
    analyse_bcam(&settings->analysis, image, tracking_levels(tracking), &findings);
    if (!tracking->band_count) {
        if (settings->track && !findings.cause)
            tracking_follow(tracking, image, &findings, step->now);
        return sensor_report(step, image, &findings);
    }
    marks_free(&findings.marks);
    if (findings.cause || !tracking_holds(tracking, &findings) ||
        spots_have_faded(tracking, image, &findings))
        return retake(step, image);
    tracking_centre(tracking, image, &findings);
    image_release(image);
    return sensor_report(step, NULL, &findings);
}

static bool needs_whole_picture(const struct step *step)
{
    return step->requested || step->config->sequence == SEQUENCE_MAKERS ||
           step->config->save_images == SAVE_ALWAYS;
}

static enum step_status step(struct step *step)
{
    struct state *state = step->state;
    if (step->number == 0) {
        tracking_begin(&state->tracking, step->now);
        if (needs_whole_picture(step))
            tracking_stop(&state->tracking);
        return ask(step);
    }
    struct image *image = take_image(step);
    if (!image) {
        tracking_stop(&state->tracking);
        return step_fail(step, QUALITY_NO_DEVICE, no_camera_cause);
    }
    return adjust_flashes(step, image) ? retake(step, image) : conclude(step, image);
}

static void analyse(const void *settings, const struct image *image, struct findings *findings)
{
    analyse_bcam(&((const struct bcam_settings *)settings)->analysis, image, NULL, findings);
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct bcam_settings *settings = instrument->settings;
    expect_picture(instrument, expectation);
    expect_spots(&expectation->picture, &settings->exposure, &settings->analysis);

    _Static_assert(2 * IMAGE_MAX_SPOTS <= MAX_EXPECTED_POSITIONS, "each spot has x and y");
    const struct sensor *sensor = expectation->picture.sensor;
    struct sensor_traits traits = sensor_traits(&settings->exposure.camera);
    enum spot_order order = settings->analysis.order;
    uint32_t count = settings->analysis.spots;
    expectation->picture.spots.numbered_along =
        order == ORDER_X || order == ORDER_FALLING_X   ? AXIS_X
        : order == ORDER_Y || order == ORDER_FALLING_Y ? AXIS_Y
                                                       : NO_AXIS;
    /* A stand-in lists its spots from the top left, so a falling order begins with the last. */
    bool falls = order == ORDER_FALLING_X || order == ORDER_FALLING_Y;
    for (uint32_t i = 0; i < count; i++) {
        uint32_t first = (falls ? count - 1 - i : i) * SPOT_READINGS;
        expect_position(expectation,
                        (struct expected_position){0, sensor->columns, traits.pixel_um,
                                                   traits.x_offset_um, first + SPOT_X});
        expect_position(expectation,
                        (struct expected_position){0, sensor->rows, traits.pixel_um,
                                                   traits.y_offset_um, first + SPOT_Y});
    }
}

const struct instrument_type type_bcam = {
    .name = "bcam",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2048\nspots = 1200+sine(100 1e-5) 900 2100 1500", .tolerance = 1},
    .keys = keys,
    .settings_size = sizeof(struct bcam_settings),
    .state_size = sizeof(struct state),
    .uses_pool = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
    .analyse = analyse,
    .expect = expect,
};
