/* A picture, and the statistics of its brightness. */
#include <string.h>

#include "gateway/instruments/samples.h"
#include "gateway/instruments/sensor.h"
#include "gateway/instruments/spots.h"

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
     .doc = "Clocks a TC255's or TC237's anti-blooming gate meanwhile"},
    {0},
};

static void describe(struct description *description)
{
    const struct settings *settings = description->instrument->settings;
    sensor_describe(description, sensors[settings->camera.sensor].usable);
    declare_channel(description, "counts", "mean");
    declare_channel(description, "counts", "stdev")->main = false;
    declare_channel(description, "counts", "max")->main = false;
    declare_channel(description, "counts", "min")->main = false;
}

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    const struct sensor *sensor = &sensors[settings->camera.sensor];
    bool toggle = settings->anti_blooming && sensor->family == FAMILY_FRAME_TRANSFER;
    sensor_wake(step);
    sensor_clear(step);
    jobs_timed(&step->jobs, toggle ? JOB_TOGGLE : JOB_DELAY, settings->exposure);
    sensor_read(step);
    jobs_sleep(&step->jobs);
    jobs_fetch(&step->jobs, 0, sensor_bytes(sensor));
    return STEP_SEND_JOBS;
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    if (step->bytes[0] >= LOOP_NO_DEVICE || step->bytes[1] >= LOOP_NO_DEVICE)
        return step_fail(step, QUALITY_NO_DEVICE, no_loop_cause);
    step->image = sensor_image(step->settings);
    memcpy(step->image->pixels, step->bytes + 2, image_size(step->image));
    struct levels levels = image_levels(step->image);
    if (levels.maximum == 0)
        return step_fail(step, QUALITY_NO_SIGNAL, "every pixel is 0; check that this is a camera");
    if (levels.minimum == UINT8_MAX)
        return step_fail(step, QUALITY_OUT_OF_RANGE, "every pixel is saturated");
    step_set(step, 0, levels.mean);
    step_set(step, 1, levels.deviation);
    step_set(step, 2, levels.maximum);
    step_set(step, 3, levels.minimum);
    return STEP_FINISHED;
}

const struct instrument_type type_camera = {
    .name = "camera",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .heavy = true,
    .describe = describe,
    .step = step,
};
