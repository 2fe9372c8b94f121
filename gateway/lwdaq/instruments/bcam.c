/* The positions of light sources in a camera's picture. A further step follows when a flash must
 * change, or when tracking has lost a spot. */
#include "gateway/lwdaq/instruments/bcam.h"

#include "gateway/lwdaq/instruments/tracking.h"

#define MAKERS_WAKING (10 * MICROSECOND)

struct state {
    struct flash_state flashes[IMAGE_MAX_SPOTS]; /* one for each exposure */
    struct tracking tracking;
};

static size_t exposure_count(const struct bcam_settings *settings)
{
    return settings->analysis.order == ORDER_SOURCE ? settings->analysis.sources : 1;
}

static struct exposure exposure_of(const struct step *step, size_t index)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    struct source_list lit = settings->exposure.sources.elements;
    return (struct exposure){
        .lit = exposure_count(settings) > 1 ? (struct source_list){lit.items + index, 1} : lit,
        .flash = flash_time(&settings->exposure.flash, &state->flashes[index]),
        .makers_waking = MAKERS_WAKING,
        .bands = state->tracking.bands,
        .band_count = state->tracking.band_count};
}

static enum step_verdict ask(struct step *step)
{
    step->first_used = step->number;
    for (size_t i = 0; i < exposure_count(step->settings); i++) {
        struct exposure exposure = exposure_of(step, i);
        exposure_ask(step, &exposure);
    }
    return STEP_SEND_JOBS;
}

/* NULL if the camera did not answer. */
static struct image *take_image(const struct step *step)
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
        struct levels levels = image_levels_with(part, tracking_levels(&state->tracking));
        changed |= flash_adjust(&settings->exposure.flash, &state->flashes[i],
                                lighting_of_spots(part, &levels));
    }
    return changed;
}

static enum step_verdict retake(struct step *step, struct image *image)
{
    image_release(image);
    tracking_stop(&((struct state *)step->state)->tracking);
    return ask(step);
}

static enum step_verdict conclude(struct step *step, struct image *image)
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
    if (findings.cause || !tracking_holds(tracking, &findings))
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

static enum step_verdict step(struct step *step)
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

const struct instrument_type type_bcam = {
    .name = "bcam",
    .keys = bcam_keys,
    .settings_size = sizeof(struct bcam_settings),
    .state_size = sizeof(struct state),
    .heavy = true,
    .has_fields = true,
    .describe = bcam_describe,
    .step = step,
    .analyse = analyse,
};
