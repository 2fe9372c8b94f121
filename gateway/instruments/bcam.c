/* The positions of light sources in a camera's picture. Each step takes one picture; a further
 * step follows when the flash must change, or when tracking has lost a spot. */
#include "gateway/instruments/bcam.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/instruments/samples.h"
#include "proto/bytes.h"

#define SOURCE_WAKING (10 * MICROSECOND)
#define RIVAL_BRIGHTNESS 0.75
#define EQUAL_BRIGHTNESS 0.9
#define SPECK_BRIGHTNESS 0.02
enum {
    LOWEST_PEAK = 100,
    AIMED_PEAK = 140,
    HIGHEST_PEAK = 180,
    MOST_RETAKES = 15,
    LEAST_CONTRAST = 10,
    NOISE_SIGMAS = 7,
    SPECK_PIXELS = 4,
    FULL_FRAME_EVERY = 20,
    BAND_MARGIN = 3,
};

struct band {
    uint16_t top, bottom;
};

struct state {
    nanos flash; /* 0: as configured */
    struct band bands[IMAGE_MAX_SPOTS];
    size_t band_count; /* 0: the next picture is fetched whole */
    unsigned since_full;
    struct levels levels; /* of the last whole picture */
};

/* What one step's bytes show. */
struct picture {
    bool present;
    struct image *raw, *image; /* before and after any subtraction */
    struct levels raw_levels, levels;
    struct spot spots[IMAGE_MAX_SPOTS + 1];
    size_t spot_count;
    bool ambiguous; /* a further spot is about as bright as one of those */
};

static const struct sensor *sensor_of(const struct bcam_settings *settings)
{
    return &sensors[settings->camera.sensor];
}

/* The rows to fetch. Returns how many bands they make. */
static size_t bands_of(const struct step *step, struct band *bands)
{
    const struct state *state = step->state;
    memcpy(bands, state->bands, sizeof state->bands);
    if (!state->band_count)
        bands[0] = (struct band){0, (uint16_t)(sensor_of(step->settings)->rows - 1)};
    return MAX(state->band_count, 1);
}

static uint32_t band_bytes(struct band band, uint32_t columns)
{
    return (uint32_t)(band.bottom - band.top + 1) * columns;
}

static void flash_sources(struct step *step, enum controller_job job)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    struct job_list *jobs = &step->jobs;
    bool own_head = same_place(step->source.place, step->device.place);
    jobs_select(jobs, step->source, settings->source_device);
    if (!own_head) {
        jobs_wake(jobs);
        jobs_timed(jobs, JOB_DELAY, SOURCE_WAKING);
    }
    for (size_t i = 0; i < settings->source_elements.count; i++) {
        uint32_t element = settings->source_elements.items[i];
        jobs_element(jobs, element);
        if (settings->source_device == TYPE_MULTISOURCE)
            jobs_write(jobs, REG_COMMAND, 2, element << 8 | WORD_WAKE | settings->source_power);
        jobs_timed(jobs, job, state->flash);
    }
    if (!own_head)
        jobs_sleep(jobs);
}

/* The dark picture has delays in place of the flashes, and so the same exposure. Each picture is
 * fetched before the next is taken, since the RAM of some drivers holds only one. */
static void take_picture(struct step *step, enum controller_job job)
{
    uint32_t columns = sensor_of(step->settings)->columns;
    sensor_wake(step);
    sensor_clear(step);
    flash_sources(step, job);
    sensor_select(step);
    sensor_read(step);
    jobs_sleep(&step->jobs);
    struct band bands[IMAGE_MAX_SPOTS];
    for (size_t i = 0, count = bands_of(step, bands); i < count; i++)
        jobs_fetch(&step->jobs, bands[i].top * columns, band_bytes(bands[i], columns));
}

static enum step_verdict ask(struct step *step)
{
    const struct bcam_settings *settings = step->settings;
    take_picture(step, JOB_FLASH);
    if (settings->subtract_background)
        take_picture(step, JOB_DELAY);
    return STEP_SEND_JOBS;
}

/* Returns false if the camera did not answer. Rows that were not fetched stay 0. */
static bool unpack(const struct step *step, const uint8_t **bytes, struct image *image)
{
    bool present = (*bytes)[0] < LOOP_NO_DEVICE && (*bytes)[1] < LOOP_NO_DEVICE;
    *bytes += 2;
    struct band bands[IMAGE_MAX_SPOTS];
    for (size_t i = 0, count = bands_of(step, bands); i < count; i++) {
        size_t length = band_bytes(bands[i], image->columns);
        memcpy(image->pixels + (size_t)bands[i].top * image->columns, *bytes, length);
        *bytes += length;
    }
    return present;
}

/* Radiation leaves a sensor with small clusters of hot pixels. */
static bool is_speck(const struct spot *spot, const struct spot *brightest)
{
    return spot->pixels <= SPECK_PIXELS &&
           spot->brightness < SPECK_BRIGHTNESS * brightest->brightness;
}

/* A threshold that follows the maximum finds "spots" in mere noise too. */
static void keep_clear_spots(const struct bcam_settings *settings, struct picture *picture)
{
    double least =
        picture->levels.median + fmax(LEAST_CONTRAST, NOISE_SIGMAS * picture->levels.noise);
    size_t kept = 0;
    for (size_t i = 0; i < picture->spot_count; i++)
        if (picture->spots[i].peak >= fmax(least, settings->min_peak) &&
            !(kept && is_speck(&picture->spots[i], &picture->spots[0])))
            picture->spots[kept++] = picture->spots[i];
    picture->spot_count = kept;
}

/* Who asks for fewer spots than there are sources wants the brightest, unless noise would pick. */
static void drop_surplus_spot(const struct bcam_settings *settings, struct picture *picture)
{
    const struct spot *surplus = &picture->spots[settings->spots];
    double share =
        settings->spots < settings->source_elements.count ? EQUAL_BRIGHTNESS : RIVAL_BRIGHTNESS;
    picture->ambiguous = picture->spot_count > settings->spots &&
                         surplus->brightness >= share * surplus[-1].brightness;
    picture->spot_count = MIN(picture->spot_count, settings->spots);
}

static void analyse(const struct step *step, struct picture *picture)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    const uint8_t *bytes = step->bytes;
    picture->raw = sensor_image(&settings->camera);
    picture->present = unpack(step, &bytes, picture->raw);
    picture->raw_levels = picture->levels = image_levels(picture->raw);
    if (settings->subtract_background) {
        struct image *image = picture->image = sensor_image(&settings->camera);
        picture->present &= unpack(step, &bytes, image);
        for (size_t i = 0; i < image_size(image); i++)
            image->pixels[i] = (uint8_t)MAX(picture->raw->pixels[i] - image->pixels[i], 0);
        picture->levels = image_levels(image);
        /* Half of the noise was cut off at 0, so measure it on what is left. */
        picture->levels.noise =
            fmin(M_SQRT2 * picture->raw_levels.noise, 2 * picture->levels.deviation);
    } else {
        picture->image = image_retain(picture->raw);
    }
    if (state->band_count) {
        struct levels of_bands = picture->levels;
        picture->levels = state->levels;
        picture->levels.maximum = of_bands.maximum;
        picture->levels.peak = of_bands.peak;
    }
    picture->spot_count = find_spots(picture->image, &settings->threshold, &picture->levels,
                                     picture->spots, settings->spots + 1);
    keep_clear_spots(settings, picture);
    drop_surplus_spot(settings, picture);
}

/* The flash for the next picture: the same if this one will do, or if no other can. */
static nanos adjusted_flash(const struct step *step, const struct picture *picture)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    double peak = picture->raw_levels.peak,
           contrast = picture->levels.peak - picture->levels.median;
    bool lit = contrast >= fmax(LEAST_CONTRAST, NOISE_SIGMAS * picture->levels.noise);
    if (!settings->adjust_flash || (lit && peak >= LOWEST_PEAK && peak <= HIGHEST_PEAK))
        return state->flash;
    /* On a bright background, aim for a clear spot above it. */
    double wanted = fmax(AIMED_PEAK - (peak - contrast), 4 * LEAST_CONTRAST);
    double factor = peak >= UINT8_MAX ? 0.25 : lit ? wanted / contrast : 10;
    if (factor > 0.8 && factor < 1.25)
        return state->flash;
    nanos flash = (nanos)lround((double)state->flash * factor / TICK_NS) * TICK_NS;
    return MIN(MAX(flash, TICK_NS), settings->flash_max);
}

static bool stayed_in_bands(const struct step *step, const struct picture *picture)
{
    const struct bcam_settings *settings = step->settings;
    const struct state *state = step->state;
    size_t inside = 0;
    for (size_t i = 0; i < picture->spot_count; i++) {
        const struct bounds *box = &picture->spots[i].place.box;
        for (const struct band *band = state->bands; band < state->bands + state->band_count;
             band++)
            inside += box->top > band->top && box->bottom < band->bottom;
    }
    return inside == settings->spots && !picture->ambiguous;
}

static int by_top(const void *a, const void *b)
{
    return ((const struct band *)a)->top - ((const struct band *)b)->top;
}

static void choose_bands(const struct step *step, const struct picture *picture)
{
    struct state *state = step->state;
    struct band bands[IMAGE_MAX_SPOTS];
    bool holds_maximum = false;
    for (size_t i = 0; i < picture->spot_count; i++) {
        const struct bounds *box = &picture->spots[i].place.box;
        bands[i] =
            (struct band){(uint16_t)MAX(box->top - BAND_MARGIN, 0),
                          (uint16_t)MIN(box->bottom + BAND_MARGIN, picture->image->rows - 1)};
        holds_maximum |= picture->spots[i].peak == picture->levels.maximum;
    }
    /* Something brighter outside the bands sets the threshold, and the bands would not show it. */
    if (!holds_maximum)
        return;
    qsort(bands, picture->spot_count, sizeof *bands, by_top);
    state->levels = picture->levels;
    state->since_full = 0;
    state->bands[state->band_count++] = bands[0];
    for (size_t i = 1; i < picture->spot_count; i++) {
        struct band *last = &state->bands[state->band_count - 1];
        if (bands[i].top <= last->bottom + 1)
            last->bottom = MAX(last->bottom, bands[i].bottom);
        else
            state->bands[state->band_count++] = bands[i];
    }
}

static const char *fault_of(const struct picture *picture, const struct bounds *box)
{
    const struct image *raw = picture->raw;
    for (size_t row = box->top; row <= box->bottom; row++)
        if (memchr(raw->pixels + row * raw->columns + box->left, UINT8_MAX,
                   box->right - box->left + 1u))
            return "a spot is saturated; it needs a shorter flash, or less light around it";
    if (box->left == raw->bounds.left || box->right == raw->bounds.right ||
        box->top == raw->bounds.top || box->bottom == raw->bounds.bottom)
        return "a spot touches the bounds of the analysis";
    return NULL;
}

static int by_column(const void *a, const void *b)
{
    double left = ((const struct spot *)a)->place.column,
           right = ((const struct spot *)b)->place.column;
    return (left > right) - (left < right);
}

/* Returns whether every reading is good. */
static bool report(struct step *step, struct picture *picture)
{
    const struct bcam_settings *settings = step->settings;
    const struct sensor *sensor = sensor_of(settings);
    qsort(picture->spots, picture->spot_count, sizeof *picture->spots, by_column);
    for (size_t i = 0; i < picture->spot_count; i++) {
        const struct spot *spot = &picture->spots[i];
        const char *fault = fault_of(picture, &spot->place.box);
        picture->image->spots[picture->image->spot_count++] = spot->place;
        step_set(step, 3 * i, spot->place.column * sensor->pixel_um + sensor->x_offset_um);
        step_set(step, 3 * i + 1, spot->place.row * sensor->pixel_um + sensor->y_offset_um);
        step_set(step, 3 * i + 2, spot->peak);
        for (size_t channel = 3 * i; fault && channel < 3 * i + 3; channel++)
            step_set_bad(step, channel, QUALITY_OUT_OF_RANGE, fault);
    }
    if (picture->raw_levels.minimum == UINT8_MAX)
        step_fail(step, QUALITY_OUT_OF_RANGE, "every pixel is saturated");
    else if (picture->spot_count < settings->spots)
        step_fail(step, QUALITY_NO_SIGNAL,
                  "the picture has fewer spots than expected; check the sources, the line of sight "
                  "and the flash");
    else if (picture->ambiguous)
        step_fail(step, QUALITY_NO_SIGNAL,
                  "the picture has more spots than expected, so none can be named; narrow the "
                  "bounds, or subtract the background");
    return !step->cause;
}

static enum step_verdict conclude(struct step *step, struct picture *picture)
{
    const struct bcam_settings *settings = step->settings;
    struct state *state = step->state;
    if (!picture->present) {
        state->band_count = 0;
        return step_fail(step, QUALITY_NO_DEVICE, no_loop_cause);
    }
    nanos flash = step->number <= MOST_RETAKES ? adjusted_flash(step, picture) : state->flash;
    if (state->band_count && (flash != state->flash || !stayed_in_bands(step, picture))) {
        state->band_count = 0;
        return ask(step);
    }
    if (flash != state->flash) {
        state->flash = flash;
        return ask(step);
    }
    bool good = report(step, picture);
    if (state->band_count)
        return STEP_FINISHED;
    step->image = image_retain(picture->image);
    if (good && settings->track)
        choose_bands(step, picture);
    return STEP_FINISHED;
}

static enum step_verdict step(struct step *step)
{
    const struct bcam_settings *settings = step->settings;
    struct state *state = step->state;
    if (step->number == 0) {
        state->flash = state->flash ? state->flash : settings->flash;
        if (step->requested || ++state->since_full >= FULL_FRAME_EVERY)
            state->band_count = 0;
        return ask(step);
    }
    struct picture picture = {0};
    analyse(step, &picture);
    enum step_verdict verdict = conclude(step, &picture);
    image_release(picture.raw);
    image_release(picture.image);
    return verdict;
}

const struct instrument_type type_bcam = {
    .name = "bcam",
    .keys = bcam_keys,
    .settings_size = sizeof(struct bcam_settings),
    .state_size = sizeof(struct state),
    .heavy = true,
    .describe = bcam_describe,
    .step = step,
};
