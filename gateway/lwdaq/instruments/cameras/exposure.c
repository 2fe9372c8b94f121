#include "gateway/lwdaq/instruments/cameras/exposure.h"

#include <string.h>

#include "proto/bytes.h"

void exposure_describe(struct instrument_description *description)
{
    struct exposure_settings *settings = description->instrument->settings;
    const struct sensor *sensor = sensor_of(&settings->camera);
    struct bounds usual = sensor->usable;
    if (sensor->type == TYPE_TC255)
        usual.top = 1; /* as in the makers' BCAM and Rasnik instruments */
    sensor_describe(description, usual, 1);
    light_sources_describe(description, &settings->sources, sensor);
    flash_describe(description, &settings->flash);
    for (size_t i = 0; i < settings->sources.elements.count; i++)
        if ((double)settings->flash.first * settings->sources.elements.items[i].factor > SECOND)
            describe_error(description, "source_elements",
                           "source %u would be lit for more than 1 s; lower its factor",
                           settings->sources.elements.items[i].element);
}

/* Where band `index` lies, in RAM and in the picture alike. */
struct extent {
    uint32_t start, length;
};

static struct extent extent_of(const struct exposure *exposure, const struct sensor *sensor,
                               size_t index)
{
    if (!exposure->band_count)
        return (struct extent){0, sensor_bytes(sensor)};
    struct row_band band = exposure->bands[index];
    return (struct extent){(uint32_t)band.top * sensor->columns,
                           (uint32_t)(band.bottom - band.top + 1) * sensor->columns};
}

/* Each frame is fetched before the next is taken, since the RAM of some drivers holds only one. */
static void ask_frame(struct step *step, const struct exposure *exposure, enum driver_job job)
{
    const struct exposure_settings *settings = step->settings;
    bool makers = step->config->sequence == SEQUENCE_MAKERS;
    struct flash_request flashing = {.lit = exposure->lit,
                                     .job = job,
                                     .time = exposure->flash,
                                     .max_time =
                                         settings->flash.adjust ? settings->flash.max_time : SECOND,
                                     .makers_waking = exposure->makers_waking};
    sensor_wake(step, exposure->makers_waking);
    sensor_clear(step);
    light_sources_flash(step, &settings->sources, &flashing);
    sensor_select(step);
    sensor_read(step);
    if (!makers)
        jobs_sleep(&step->jobs);
    for (size_t i = 0; i < MAX(exposure->band_count, 1); i++) {
        struct extent extent = extent_of(exposure, sensor_of(&settings->camera), i);
        jobs_fetch(&step->jobs, extent.start, extent.length);
    }
}

/* The dark frame has delays in place of the flashes, and so the same exposure. */
void exposure_ask(struct step *step, const struct exposure *exposure)
{
    const struct exposure_settings *settings = step->settings;
    ask_frame(step, exposure, JOB_FLASH);
    if (settings->subtract_background)
        ask_frame(step, exposure, JOB_DELAY);
}

static struct image *take_frame(struct step *step, const struct exposure *exposure,
                                const uint8_t **bytes)
{
    const struct sensor_settings *camera = step->settings;
    if (!sensor_camera_answered(step, bytes) ||
        (!exposure->band_count && readout_lost_power(sensor_of(camera), *bytes)))
        return NULL;
    struct image *image = sensor_image(step);
    for (size_t i = 0; i < MAX(exposure->band_count, 1); i++) {
        struct extent extent = extent_of(exposure, sensor_of(camera), i);
        memcpy(image->pixels + extent.start, *bytes, extent.length);
        *bytes += extent.length;
    }
    return image;
}

struct image *exposure_take(struct step *step, const struct exposure *exposure,
                            const uint8_t **bytes)
{
    const struct exposure_settings *settings = step->settings;
    struct image *lit = take_frame(step, exposure, bytes);
    if (!lit || !settings->subtract_background)
        return lit;
    struct image *dark = take_frame(step, exposure, bytes);
    struct image *difference = dark ? image_subtract(lit, dark) : NULL;
    image_release(lit);
    image_release(dark);
    return difference;
}

enum step_status exposure_step(struct step *step)
{
    const struct exposure_settings *settings = step->settings;
    struct exposure_state *state = step->state;
    struct exposure exposure = {.lit = settings->sources.elements,
                                .flash = flash_time(&settings->flash, &state->flash)};
    if (step->number > 0) {
        const uint8_t *bytes = step->bytes;
        struct image *image = exposure_take(step, &exposure, &bytes);
        if (!image)
            return step_fail(step, QUALITY_NO_DEVICE, no_camera_cause);
        if (flash_accept_field(&settings->flash, &state->flash, step, image))
            return STEP_FINISHED;
        exposure.flash = flash_time(&settings->flash, &state->flash);
    }
    exposure_ask(step, &exposure);
    return STEP_SEND_JOBS;
}
