/* A picture, and the statistics of its brightness. */
#include <math.h>
#include <string.h>

#include "gateway/analysis/levels.h"
#include "gateway/lwdaq/instruments/cameras/expected.h"
#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "gateway/lwdaq/instruments/cameras/sensor.h"
#include "gateway/lwdaq/instruments/guard.h"

/* A loss of power darkens the picture. With a sample of the supply this often, and the sensor's
 * clearing before the first, none of 100 ms is missed. */
#define BETWEEN_SUPPLY_SAMPLES (70 * MILLISECOND)
#define MIN_WATCH (5 * MILLISECOND)
/* Between the picture and the supply's samples: for a marker, or the further rows of a driver whose
 * frames are longer than we assume. */
enum { ROOM_AFTER_FRAME = 4096 };

struct settings {
    struct sensor_settings camera;
    nanos exposure;
    bool anti_blooming;
    bool anti_blooming_is_given; /* by the file, and not by default */
};

static const struct key keys[] = {
    SENSOR_KEYS,
    {KEY(struct settings, exposure, key_duration), .fallback = "40ms", .max = 10,
     .doc = "Between clearing the sensor and reading it"},
    {KEY(struct settings, anti_blooming, key_flag), .fallback = "yes",
     .doc = "Clocks a TC255's or TC237's anti-blooming gate meanwhile. Not for a BCAM head; see "
            "below"},
    {0},
};

static void describe(struct instrument_description *description)
{
    struct settings *settings = description->instrument->settings;
    settings->anti_blooming_is_given =
        section_find(description->instrument->section, "anti_blooming");
    sensor_describe(description, sensors[settings->camera.sensor].usable, 1);
    declare_channel(description, "counts", "mean");
    declare_channel(description, "counts", "stdev")->main = false;
    declare_channel(description, "counts", "max")->main = false;
    declare_channel(description, "counts", "min")->main = false;
}

static bool clocks_anti_blooming(const struct step *step)
{
    const struct settings *settings = step->settings;
    return settings->anti_blooming &&
           sensor_of(&settings->camera)->family == FAMILY_FRAME_TRANSFER &&
           (!is_flashed_head(step->config) || settings->anti_blooming_is_given);
}

static void expose_and_watch_supply(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    nanos left = ((const struct settings *)step->settings)->exposure;
    bool toggles = clocks_anti_blooming(step);
    jobs_seek(jobs, sensor_bytes(sensor_of(step->settings)) + ROOM_AFTER_FRAME);
    jobs_watch_supply(jobs, MIN_SUPPLY_WATCH);
    sensor_clear(step);
    for (; toggles && left > BETWEEN_SUPPLY_SAMPLES; left -= BETWEEN_SUPPLY_SAMPLES) {
        jobs_timed(jobs, JOB_TOGGLE, BETWEEN_SUPPLY_SAMPLES - MIN_SUPPLY_WATCH);
        jobs_watch_supply(jobs, MIN_SUPPLY_WATCH);
    }
    if (toggles || left < MIN_WATCH)
        jobs_timed(jobs, toggles ? JOB_TOGGLE : JOB_DELAY, left);
    else
        jobs_watch_supply(jobs, left);
    sensor_transfer(step);
    if (toggles)
        jobs_watch_supply(jobs, MIN_SUPPLY_WATCH);
}

static void expose_as_makers(struct step *step)
{
    const struct settings *settings = step->settings;
    sensor_clear(step);
    jobs_timed(&step->jobs, clocks_anti_blooming(step) ? JOB_TOGGLE : JOB_DELAY,
               settings->exposure);
    sensor_transfer(step);
}

static enum step_status ask(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    uint32_t size = sensor_bytes(sensor_of(step->settings));
    sensor_wake(step, 0);
    if (step->config->sequence == SEQUENCE_MAKERS)
        expose_as_makers(step);
    else
        expose_and_watch_supply(step);
    uint32_t watched = jobs_stored(jobs);
    /* The makers' Camera does this for these sensors. Their other instruments do not. */
    if (sensor_of(step->settings)->family == FAMILY_FRAME_TRANSFER)
        jobs_write(jobs, REG_DELAY, 4, 0);
    sensor_store(step, 0);
    sensor_recheck(step);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, size);
    if (watched)
        jobs_fetch(jobs, size + ROOM_AFTER_FRAME, watched);
    return STEP_SEND_JOBS;
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const struct sensor *sensor = sensor_of(step->settings);
    const uint8_t *bytes = step->bytes;
    if (!sensor_camera_answered(step, &bytes))
        return step_fail(step, QUALITY_NO_DEVICE, no_camera_cause);
    const uint8_t *supply_bytes = bytes + sensor_bytes(sensor);
    struct sample_block supply = {
        .bytes = supply_bytes, .count = (uint32_t)(step->bytes + step->length - supply_bytes) / 2};
    if (!supply_held(step, &supply) || readout_lost_power(sensor, bytes))
        return step_fail(step, QUALITY_NO_DEVICE, power_lost_cause);
    struct image *image = sensor_image(step);
    memcpy(image->pixels, bytes, image_size(image));
    struct findings findings = {0};
    analyse_camera(image, &findings);
    return sensor_report(step, image, &findings);
}

static void analyse(const void *settings, const struct image *image, struct findings *findings)
{
    analyse_camera(image, findings);
}

const struct instrument_type type_camera = {
    .name = "camera",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2056",
                .keys = "exposure = 200ms",
                .tolerance = 1,
                .blink_error = INFINITY},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .uses_pool = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
    .analyse = analyse,
    .expect = expect_picture,
};
