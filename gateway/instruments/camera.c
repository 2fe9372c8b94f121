/* A picture, and the statistics of its brightness. */
#include <string.h>

#include "gateway/analysis/camera.h"
#include "gateway/instruments/sensor.h"
#include "gateway/instruments/sources.h"

struct settings {
    struct sensor_settings camera;
    nanos exposure;
    bool anti_blooming;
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

static void describe(struct description *description)
{
    const struct settings *settings = description->instrument->settings;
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
           (!is_flashed_head(step->config) || section_find(step->config->section, "anti_blooming"));
}

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    sensor_wake(step, 0);
    sensor_clear(step);
    jobs_timed(&step->jobs, clocks_anti_blooming(step) ? JOB_TOGGLE : JOB_DELAY,
               settings->exposure);
    sensor_read(step);
    jobs_sleep(&step->jobs);
    jobs_fetch(&step->jobs, 0, sensor_bytes(sensor_of(&settings->camera)));
    return STEP_SEND_JOBS;
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const uint8_t *bytes = step->bytes;
    if (!sensor_take_presence(step, &bytes))
        return step_fail(step, QUALITY_NO_DEVICE, no_camera_cause);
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
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .heavy = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
    .analyse = analyse,
};
