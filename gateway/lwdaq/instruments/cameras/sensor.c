#include "gateway/lwdaq/instruments/cameras/sensor.h"

#include <string.h>

#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "proto/bytes.h"
#include "proto/heads.h"

enum { MIN_DEAD_PIXELS = 150000, DEAD_ROWS_AT_AN_END = 2 };

static void take_bounds(struct instrument_description *description,
                        struct sensor_settings *settings)
{
    const struct instrument_config *instrument = description->instrument;
    const uint32_t *given = settings->given_bounds.items;
    if (settings->given_bounds.count == 4 && given[0] < given[2] &&
        given[2] < instrument->picture_columns && given[1] < given[3] &&
        given[3] < instrument->picture_rows)
        settings->bounds = (struct bounds){(uint16_t)given[0], (uint16_t)given[1],
                                           (uint16_t)given[2], (uint16_t)given[3]};
    else
        describe_error(description, "bounds",
                       "these are no area of a %s; write left top right bottom, within 0 0 %u %u",
                       sensor_names[settings->sensor], instrument->picture_columns - 1,
                       instrument->picture_rows - 1);
}

void sensor_describe(struct instrument_description *description, struct bounds usual,
                     unsigned frames)
{
    struct instrument_config *instrument = description->instrument;
    struct sensor_settings *settings = instrument->settings;
    instrument->takes_image = true;
    instrument->has_full_frame_sensor = sensor_of(settings)->family == FAMILY_FULL_FRAME;
    instrument->picture_rows = (uint16_t)(frames * sensor_of(settings)->rows);
    instrument->picture_columns = sensor_of(settings)->columns;
    instrument->save_images = settings->save_images;
    if (settings->save_images != SAVE_NEVER && !description->config->image_dir)
        describe_error(description, "save_images",
                       "there is no folder for them; add image_dir to the [gateway] section");
    declare_selection(description, settings->element);
    settings->bounds = usual;
    if (settings->given_bounds.count)
        take_bounds(description, settings);
}

void sensor_select(struct step *step)
{
    const struct sensor_settings *settings = step->settings;
    jobs_select(&step->jobs, step->device, sensor_of(step->settings)->type);
    jobs_element(&step->jobs, settings->element);
}

static bool by_makers(const struct step *step)
{
    return step->config->sequence == SEQUENCE_MAKERS;
}

void sensor_wake(struct step *step, nanos makers_waking)
{
    sensor_select(step);
    jobs_wake(&step->jobs);
    jobs_timed(&step->jobs, JOB_DELAY, by_makers(step) ? makers_waking : SETTLING_TIME);
    if (by_makers(step))
        return;
    jobs_loop(&step->jobs);
    jobs_wake(&step->jobs);
}

void sensor_clear(struct step *step)
{
    static const unsigned moves[] = {
        [FAMILY_FRAME_TRANSFER] = 3, [FAMILY_INTERLINE] = 1, [FAMILY_FULL_FRAME] = 10};
    struct job_list *jobs = &step->jobs;
    enum sensor_family family = sensor_of(step->settings)->family;
    for (unsigned i = 1; i < moves[family]; i++) {
        jobs_run(jobs, JOB_MOVE);
        /* Only a TC255's move has a published time, which such a piece must fit. */
        jobs->jobs[jobs->count - 1].shares_link =
            sensor_of(step->settings)->type == TYPE_TC255 && !by_makers(step);
    }
    /* The exposure begins as the substrate pulse, or else the last move, ends. */
    if (family == FAMILY_INTERLINE) {
        jobs_run(jobs, JOB_MOVE);
        jobs_command(jobs, ICX_EXPOSING);
        jobs_begin_timed(jobs);
        jobs_command(jobs, ICX_EXPOSING | ICX_SUBSTRATE);
        jobs_command(jobs, ICX_EXPOSING);
    } else {
        jobs_begin_timed(jobs);
        jobs_run(jobs, JOB_MOVE);
        jobs_wake(jobs);
    }
}

void sensor_transfer(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    enum sensor_family family = sensor_of(step->settings)->family;
    jobs_end_timed(jobs);
    if (family == FAMILY_FRAME_TRANSFER) {
        jobs_run(jobs, JOB_ALT_MOVE);
    } else if (family == FAMILY_INTERLINE) {
        jobs_command(jobs, ICX_EXPOSING | ICX_READ_PULSE);
        jobs_command(jobs, ICX_EXPOSING);
        jobs_command(jobs, ICX_READY_TO_READ);
    }
}

void sensor_store(struct step *step, uint32_t address)
{
    jobs_clamp(&step->jobs, true);
    jobs_seek(&step->jobs, address);
    jobs_run(&step->jobs, JOB_READ);
}

/* The read job times the loop as it begins. A loop job shows that the camera stayed to the end. */
void sensor_recheck(struct step *step)
{
    if (by_makers(step))
        jobs_read(&step->jobs, REG_LOOP_TIMER);
    else
        jobs_loop(&step->jobs);
}

void sensor_read(struct step *step)
{
    sensor_transfer(step);
    sensor_store(step, 0);
    sensor_recheck(step);
}

static bool is_dead(const uint8_t *pixels, size_t count)
{
    return pixels[0] == 0 && memcmp(pixels, pixels + 1, count - 1) == 0;
}

bool readout_lost_power(const struct sensor *sensor, const uint8_t *pixels)
{
    size_t dead = 0, max_dead = 0, columns = sensor->columns;
    bool has_black_level = false;
    for (const uint8_t *row = pixels; row < pixels + sensor_bytes(sensor); row += columns) {
        dead = is_dead(row, columns) ? dead + columns : 0;
        max_dead = MAX(max_dead, dead);
        has_black_level = has_black_level || !memchr(row, 0, columns);
    }
    size_t end = DEAD_ROWS_AT_AN_END * columns;
    return has_black_level && (is_dead(pixels, end) || dead >= end || max_dead >= MIN_DEAD_PIXELS);
}

/* Some heads answer at once, but from a TC255 head that means a line that is stuck. */
bool sensor_camera_answered(struct step *step, const uint8_t **bytes)
{
    uint8_t min = sensor_of(step->settings)->type == TYPE_TC255;
    bool present = true;
    step->head_checked = step->power_checked = true;
    for (int counts = by_makers(step) ? 1 : 2; counts > 0; counts--, (*bytes)++)
        present &= **bytes >= min && **bytes < LOOP_NO_DEVICE;
    return present;
}

struct sensor_traits sensor_traits(const struct sensor_settings *settings)
{
    const struct sensor *sensor = sensor_of(settings);
    return (struct sensor_traits){settings->pixel > 0 ? settings->pixel : sensor->pixel_um,
                                  sensor->x_offset_um, sensor->y_offset_um,
                                  (uint8_t)settings->saturation};
}

struct image *sensor_image(const struct step *step)
{
    const struct sensor_settings *settings = step->settings;
    struct image *image = image_new(step->config->picture_rows, step->config->picture_columns);
    image->bounds = settings->bounds;
    image->traits = sensor_traits(settings);
    return image;
}

enum step_status sensor_report(struct step *step, struct image *image, struct findings *findings)
{
    memcpy(step->readings, findings->readings, sizeof findings->readings);
    memcpy(step->causes, findings->causes, sizeof findings->causes);
    if (*findings->line)
        step_add_fields(step, "%s", findings->line);
    step->cause = findings->cause;
    flash_report(step);
    step->image = image;
    if (!image)
        return STEP_FINISHED;
    findings_mark_image(findings, image);
    if (!is_to_be_saved(step->config, !findings->cause))
        image_drop_origins(image);
    return STEP_FINISHED;
}
