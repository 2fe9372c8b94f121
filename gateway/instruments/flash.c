#include "gateway/instruments/flash.h"

#include <math.h>

#include "proto/bytes.h"

#define FIRST_ADJUSTED_FLASH (10 * MICROSECOND)
enum { LEAST_FIELD_CONTRAST = 10, CLEAR_CONTRAST = 40 };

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

struct lighting lighting_of_spots(const struct image *image, const struct levels *levels)
{
    uint8_t peak = image->unsubtracted ? image_levels(image->unsubtracted).peak : levels->peak;
    double contrast = levels->peak - levels->median;
    return (struct lighting){.peak = peak,
                             .contrast = contrast,
                             .seen = contrast >= levels_least_contrast(levels),
                             .saturated = peak >= image->traits.saturation};
}

struct lighting lighting_of_field(const struct image *image)
{
    struct levels levels = image_levels(image);
    struct lighting lighting = lighting_of_spots(image, &levels);
    lighting.contrast = levels.peak - levels.minimum;
    lighting.seen = lighting.contrast >= LEAST_FIELD_CONTRAST;
    return lighting;
}

nanos flash_adjusted(const struct flash_settings *settings, nanos flash, struct lighting lighting)
{
    double lowest = settings->aim.items[0], highest = settings->aim.items[1];
    if (!settings->adjust || (lighting.seen && !lighting.saturated && lighting.peak >= lowest &&
                              lighting.peak <= highest))
        return flash;
    /* On a bright background, aim for a clear spot above it. */
    double background = lighting.peak - lighting.contrast;
    double wanted = fmax((lowest + highest) / 2 - background, CLEAR_CONTRAST);
    double factor = lighting.saturated ? 0.25 : lighting.seen ? wanted / lighting.contrast : 10;
    if (factor > 0.8 && factor < 1.25)
        return flash;
    nanos adjusted = (nanos)lround((double)flash * factor / TICK_NS) * TICK_NS;
    return MIN(MAX(adjusted, TICK_NS), settings->longest);
}
