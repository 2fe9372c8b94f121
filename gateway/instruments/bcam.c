/* The positions of light sources in a camera's picture. A further step follows when the flash must
 * change, or when tracking has lost a spot. */
#include "gateway/analysis/bcam.h"
#include "gateway/instruments/samples.h"
#include "gateway/instruments/tracking.h"

struct settings {
    struct exposure_settings exposure;
    struct bcam_analysis analysis;
    bool track;
};

struct state {
    nanos flash; /* 0: as configured */
    struct tracking tracking;
};

static const struct key keys[] = {
    EXPOSURE_KEYS("head", "3 4", "10us", "10ms"),
    {NAMED_KEY("spots", struct settings, analysis.spots, key_integer), .min = 1,
     .max = IMAGE_MAX_SPOTS, .doc = "How many to expect. By default one for each source"},
    {NAMED_KEY("threshold", struct settings, analysis.threshold, key_threshold), .fallback = "10 #",
     .doc = "In quotes; see below"},
    {NAMED_KEY("min_peak", struct settings, analysis.min_peak, key_integer), .fallback = "0",
     .max = 255, .doc = "A spot whose peak is lower does not count"},
    {KEY(struct settings, track, key_flag), .fallback = "no",
     .doc = "Fetches only the rows around the spots, while they stay there"},
    {0},
};

static void describe(struct description *description)
{
    struct settings *settings = description->instrument->settings;
    struct bcam_analysis *analysis = &settings->analysis;
    exposure_describe(description);
    analysis->sources = (uint32_t)settings->exposure.sources.elements.count;
    if (!analysis->spots)
        analysis->spots = analysis->sources;
    if (analysis->spots > IMAGE_MAX_SPOTS) {
        describe_error(description, "source_elements", "there are more than %d; list fewer",
                       IMAGE_MAX_SPOTS);
        return;
    }
    for (uint32_t spot = 1; spot <= analysis->spots; spot++) {
        declare_channel(description, "um", "%u.x", spot);
        declare_channel(description, "um", "%u.y", spot);
        declare_channel(description, "counts", "%u.peak", spot)->main = false;
    }
}

static void analyse(const void *settings, const struct image *image, struct findings *findings)
{
    analyse_bcam(&((const struct settings *)settings)->analysis, image, findings);
}

static struct exposure exposure_of(const struct step *step)
{
    const struct settings *settings = step->settings;
    const struct state *state = step->state;
    return (struct exposure){settings->exposure.sources.elements, state->flash,
                             state->tracking.bands, state->tracking.band_count};
}

static enum step_verdict ask(struct step *step)
{
    struct exposure exposure = exposure_of(step);
    exposure_ask(step, &exposure);
    return STEP_SEND_JOBS;
}

static enum step_verdict retake(struct step *step, struct image *image)
{
    image_release(image);
    step->first_used = step->number;
    tracking_stop(&((struct state *)step->state)->tracking);
    return ask(step);
}

static enum step_verdict conclude(struct step *step, struct image *image)
{
    const struct settings *settings = step->settings;
    struct state *state = step->state;
    struct levels levels = tracking_levels(&state->tracking, image);
    nanos flash = state->flash;
    if (step->number <= MOST_RETAKES)
        state->flash =
            flash_adjusted(&settings->exposure.flash, flash, lighting_of_spots(image, &levels));
    if (state->flash != flash)
        return retake(step, image);

    struct findings findings = {0};
    analyse_bcam_at_levels(&settings->analysis, image, &levels, &findings);
    if (!state->tracking.band_count) {
        if (settings->track && !findings.cause)
            tracking_follow(&state->tracking, image, &levels, &findings);
        return sensor_report(step, image, &findings);
    }
    marks_free(&findings.marks);
    if (findings.cause || !tracking_holds(&state->tracking, &findings))
        return retake(step, image);
    image_release(image);
    return sensor_report(step, NULL, &findings);
}

static enum step_verdict step(struct step *step)
{
    const struct settings *settings = step->settings;
    struct state *state = step->state;
    if (step->number == 0) {
        state->flash = state->flash ? state->flash : settings->exposure.flash.first;
        tracking_begin(&state->tracking);
        if (step->requested)
            tracking_stop(&state->tracking);
        return ask(step);
    }
    const uint8_t *bytes = step->bytes;
    struct exposure exposure = exposure_of(step);
    struct image *image = exposure_take(step, &exposure, &bytes);
    if (image)
        return conclude(step, image);
    tracking_stop(&state->tracking);
    return step_fail(step, QUALITY_NO_DEVICE, no_loop_cause);
}

const struct instrument_type type_bcam = {
    .name = "bcam",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .heavy = true,
    .has_fields = true,
    .describe = describe,
    .step = step,
    .analyse = analyse,
};
