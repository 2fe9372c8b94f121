#include "gateway/instruments/sensor.h"

#include <string.h>

#include "proto/heads.h"

void sensor_describe(struct description *description, struct bounds usual)
{
    struct sensor_settings *settings = description->instrument->settings;
    const struct sensor *sensor = sensor_of(settings);
    const uint32_t *given = settings->given_bounds.items;
    description->instrument->takes_image = true;
    description->instrument->picture_rows = sensor->rows;
    description->instrument->picture_columns = sensor->columns;
    declare_selection(description, settings->element);
    settings->bounds = usual;
    if (!given)
        return;
    if (settings->given_bounds.count == 4 && given[0] < given[2] && given[2] < sensor->columns &&
        given[1] < given[3] && given[3] < sensor->rows)
        settings->bounds = (struct bounds){(uint16_t)given[0], (uint16_t)given[1],
                                           (uint16_t)given[2], (uint16_t)given[3]};
    else
        describe_error(description, "bounds",
                       "these are no area of a %s; write left top right bottom, within 0 0 %u %u",
                       sensor_names[settings->sensor], sensor->columns - 1, sensor->rows - 1);
}

void sensor_select(struct step *step)
{
    const struct sensor_settings *settings = step->settings;
    jobs_select(&step->jobs, step->device, sensor_of(step->settings)->type);
    jobs_element(&step->jobs, settings->element);
}

void sensor_wake(struct step *step)
{
    sensor_select(step);
    jobs_wake(&step->jobs);
    jobs_timed(&step->jobs, JOB_DELAY, SETTLING_TIME);
    jobs_loop(&step->jobs);
    jobs_wake(&step->jobs);
}

void sensor_clear(struct step *step)
{
    static const unsigned moves[] = {
        [FAMILY_FRAME_TRANSFER] = 3, [FAMILY_INTERLINE] = 1, [FAMILY_FULL_FRAME] = 10};
    struct job_list *jobs = &step->jobs;
    enum sensor_family family = sensor_of(step->settings)->family;
    for (unsigned i = 0; i < moves[family]; i++)
        jobs_run(jobs, JOB_MOVE);
    if (family == FAMILY_INTERLINE) {
        jobs_command(jobs, ICX_EXPOSING);
        jobs_command(jobs, ICX_EXPOSING | ICX_SUBSTRATE);
        jobs_command(jobs, ICX_EXPOSING);
    } else {
        jobs_wake(jobs);
    }
}

void sensor_read(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    enum sensor_family family = sensor_of(step->settings)->family;
    if (family == FAMILY_FRAME_TRANSFER) {
        jobs_run(jobs, JOB_ALT_MOVE);
    } else if (family == FAMILY_INTERLINE) {
        jobs_command(jobs, ICX_EXPOSING | ICX_READ_PULSE);
        jobs_command(jobs, ICX_EXPOSING);
        jobs_command(jobs, ICX_READY_TO_READ);
    }
    jobs_clamp(jobs, true);
    jobs_seek(jobs, 0);
    jobs_run(jobs, JOB_READ);
    jobs_loop(jobs);
}

bool sensor_take_presence(const uint8_t **bytes)
{
    const uint8_t *counts = *bytes;
    *bytes += 2;
    return counts[0] < LOOP_NO_DEVICE && counts[1] < LOOP_NO_DEVICE;
}

struct image *sensor_image(const struct sensor_settings *settings)
{
    const struct sensor *sensor = sensor_of(settings);
    struct image *image = image_new(sensor->rows, sensor->columns);
    image->bounds = settings->bounds;
    image->traits = (struct sensor_traits){settings->pixel > 0 ? settings->pixel : sensor->pixel_um,
                                           sensor->x_offset_um, sensor->y_offset_um,
                                           (uint8_t)settings->saturation};
    return image;
}

enum step_verdict sensor_report(struct step *step, struct image *image, struct findings *findings)
{
    memcpy(step->readings, findings->readings, sizeof step->readings);
    if (*findings->line)
        step_add_fields(step, "%s", findings->line);
    step->cause = findings->cause;
    step->image = image;
    if (image) {
        findings_mark_image(findings, image);
        image_drop_origins(image);
    }
    return STEP_FINISHED;
}

enum step_verdict sensor_analyse(struct step *step, struct image *image)
{
    struct findings findings = {0};
    step->config->type->analyse(step->settings, image, &findings);
    return sensor_report(step, image, &findings);
}
