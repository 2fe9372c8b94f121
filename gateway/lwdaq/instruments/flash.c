#include "gateway/lwdaq/instruments/flash.h"

#include <math.h>
#include <stdlib.h>

#include "gateway/analysis/defects.h"
#include "gateway/lwdaq/instruments/sensor.h"
#include "proto/bytes.h"

#define FIRST_ADJUSTED_FLASH (10 * MICROSECOND)
#define AFTER_SATURATION 0.25
#define AFTER_DARKNESS 10
#define SAFE_FILLING 0.85 /* of the counts between the background and a full pixel */
enum { MAX_RETAKES = 15, COVERED_COLUMN = 10, MIN_FIELD_CONTRAST = 10, MIN_AIMED_CONTRAST = 20 };

void flash_describe(struct description *description, struct flash_settings *settings)
{
    if (settings->aim.count != 2 || settings->aim.items[0] >= settings->aim.items[1])
        describe_error(description, "aim_peak",
                       "this is no range; write the lowest peak and the highest, as in 100 180");
    if (settings->adjust && settings->first < TICK_NS)
        settings->first = MIN(settings->longest, FIRST_ADJUSTED_FLASH);
    if (settings->adjust && settings->first > settings->longest)
        describe_error(description, "flash",
                       "it is longer than flash_max; shorten it, or raise flash_max");
}

nanos flash_time(const struct flash_settings *settings, const struct flash_state *state)
{
    return state->ticks ? (nanos)state->ticks * TICK_NS : settings->first;
}

struct lighting lighting_of_spots(const struct image *image, const struct levels *levels)
{
    double contrast = levels->peak - levels->median;
    return (struct lighting){.peak = levels->raw_peak,
                             .saturation = image->traits.saturation,
                             .contrast = contrast,
                             .seen = contrast >= levels_least_contrast(levels),
                             .saturated = levels->raw_peak >= image->traits.saturation ||
                                          has_bloomed(image_raw(image), &image->bounds,
                                                      levels->raw_peak, levels->raw_median)};
}

/* The first columns of every sensor are covered. */
static double black_of(const struct image *image)
{
    double sum = 0;
    for (size_t row = image->bounds.top; row <= image->bounds.bottom; row++)
        sum += image_row(image, row)[COVERED_COLUMN];
    return sum / (image->bounds.bottom - image->bounds.top + 1);
}

static struct lighting lighting_of_field(const struct image *image, bool has_spilt)
{
    struct levels levels = image_levels(image);
    double contrast = levels.peak - fmin(black_of(image), levels.minimum);
    return (struct lighting){.peak = levels.raw_peak,
                             .saturation = image->traits.saturation,
                             .contrast = contrast,
                             .seen = contrast >= MIN_FIELD_CONTRAST,
                             .saturated = has_spilt || levels.raw_peak >= image->traits.saturation};
}

bool flash_may_adjust(const struct flash_settings *settings, const struct step *step)
{
    return settings->adjust && step->number <= MAX_RETAKES;
}

/* In counts above the background. */
struct aim {
    double lowest, highest;
};

/* As configured, unless the background is too bright for that, or the sensor full too soon. */
static struct aim aim_of(const struct flash_settings *settings, uint8_t full, double background)
{
    struct aim aim = {settings->aim.items[0] - background, settings->aim.items[1] - background};
    if (aim.highest < MIN_AIMED_CONTRAST)
        aim = (struct aim){1.5 * MIN_AIMED_CONTRAST, 2.5 * MIN_AIMED_CONTRAST};
    double safe = SAFE_FILLING * (full - background);
    if (full && safe < aim.highest && safe >= MIN_AIMED_CONTRAST)
        aim = (struct aim){fmin(aim.lowest, safe / 2), safe};
    aim.lowest = fmax(aim.lowest, aim.highest / 4);
    return aim;
}

bool flash_adjust(const struct flash_settings *settings, struct flash_state *state,
                  struct lighting lighting)
{
    if (lighting.saturated)
        state->full = MIN(lighting.peak, lighting.saturation);
    struct aim aim = aim_of(settings, state->full, lighting.peak - lighting.contrast);
    double factor = lighting.saturated ? AFTER_SATURATION : AFTER_DARKNESS;
    if (lighting.seen && !lighting.saturated) {
        if (lighting.contrast >= aim.lowest && lighting.contrast <= aim.highest)
            return false;
        factor = (aim.lowest + aim.highest) / 2 / lighting.contrast;
    }
    nanos flash = flash_time(settings, state);
    long ticks = lround(fmin((double)flash * factor, (double)settings->longest) / TICK_NS);
    state->ticks = (uint32_t)MAX(ticks, 1);
    return llabs(flash_time(settings, state) - flash) > TICK_NS / 2;
}

bool flash_accept_field(const struct flash_settings *settings, struct flash_state *state,
                        struct step *step, struct image *image)
{
    struct findings findings = {0};
    step->config->type->analyse(step->settings, image, &findings);
    if (!flash_may_adjust(settings, step) ||
        !flash_adjust(settings, state, lighting_of_field(image, findings.overexposed))) {
        sensor_report(step, image, &findings);
        return true;
    }
    marks_free(&findings.marks);
    image_release(image);
    step->first_used = step->number;
    return false;
}
