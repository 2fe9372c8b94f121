#include "gateway/lwdaq/instruments/cameras/expected.h"

#include <math.h>
#include <string.h>

/* In counts. */
#define USUAL_BACKGROUND 40.0
#define USUAL_PEAK 170.0
#define CLEARANCE 15.0 /* of a spot above what the analysis asks of it */

#define USUAL_SPOT_SIZE 3.0
#define USUAL_DIMMEST 0.4

void expect_picture(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct sensor_settings *camera = instrument->settings;
    expectation->picture =
        (struct expected_picture){.kind = PICTURE_DARK,
                                  .sensor = sensor_of(camera),
                                  .element = camera->element,
                                  .bounds = camera->bounds,
                                  .background = fmin(USUAL_BACKGROUND, camera->saturation / 5.0)};
}

static double highest_peak(const struct sensor_settings *camera)
{
    return camera->saturation - 2;
}

void expect_flash(struct expected_picture *picture, const struct flash_settings *flash,
                  const struct sensor_settings *camera)
{
    double aim = flash->adjust ? (flash->aim.items[0] + flash->aim.items[1]) / 2.0 : USUAL_PEAK;
    picture->peak = fmin(aim, highest_peak(camera));
    picture->background = fmin(picture->background, picture->peak / 3);
}

void expect_exposure(struct expected_picture *picture, const struct exposure_settings *settings)
{
    expect_flash(picture, &settings->flash, &settings->camera);
    for (size_t i = 0; settings->flash.first && i < settings->sources.elements.count; i++)
        picture->flashed[picture->flashed_count++] =
            (uint8_t)settings->sources.elements.items[i].element;
}

/* The count that a pixel must exceed, in the picture as the sensor gives it. */
static double level_of(const struct threshold *threshold, const struct expected_picture *picture,
                       double subtracted)
{
    if (strchr("%#", threshold->symbol))
        return picture->background +
               threshold->amount / 100 * (picture->peak - picture->background);
    return threshold->amount + (threshold->symbol == '*' ? subtracted : picture->background);
}

/* How many pixels of a spot of size 1 lie above the level. Both are heights above the background.
 */
static double pixels_above(double level, double height)
{
    return 2 * M_PI * log(fmax(height / fmax(level, 0.5), 1.05));
}

void expect_spots(struct expected_picture *picture, const struct exposure_settings *settings,
                  const struct bcam_analysis *analysis)
{
    const struct threshold *threshold = &analysis->threshold;
    expect_exposure(picture, settings);
    picture->kind = PICTURE_SPOTS;
    picture->one_by_one = analysis->order == ORDER_SOURCE;
    picture->spots.count = analysis->spots;
    if (threshold->symbol == '*' && !settings->subtract_background)
        picture->background = fmax(fmin(picture->background, threshold->amount - 5), 1);

    double subtracted = settings->subtract_background ? picture->background : 0;
    double needed = fmax(level_of(threshold, picture, subtracted), analysis->min_peak + subtracted);
    if (needed + 2 * CLEARANCE > picture->peak)
        picture->peak = fmin(needed + 3 * CLEARANCE, highest_peak(&settings->camera));
    double height = picture->peak - picture->background;
    double level = level_of(threshold, picture, subtracted) - picture->background;
    double dimmest = fmax(level, needed - picture->background) + CLEARANCE;
    picture->spots.dimmest = fmin(fmax(dimmest / height, USUAL_DIMMEST), 1);

    /* The smallest spot has about half the size of the largest. */
    double size =
        2.5 * sqrt(threshold->min_pixels / pixels_above(level, picture->spots.dimmest * height));
    size = fmax(size, USUAL_SPOT_SIZE);
    if (threshold->max_pixels)
        size = fmin(size, 0.8 * sqrt(threshold->max_pixels / pixels_above(level, height)));
    picture->spots.size = size;
}
