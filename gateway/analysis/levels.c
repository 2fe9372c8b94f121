#include "gateway/analysis/levels.h"

#include <math.h>
#include <stdlib.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

#define SIGMAS_PER_MEDIAN_DEVIATION 1.4826
enum { MIN_CONTRAST = 10, NOISE_SIGMAS = 7 };

static uint8_t median_of(const uint32_t histogram[256], uint32_t total)
{
    unsigned level = 0;
    for (uint32_t below = histogram[0]; 2 * below < total; below += histogram[level])
        level++;
    return (uint8_t)level;
}

static uint8_t peak_of(const struct image *image, uint8_t background)
{
    const struct bounds *bounds = &image->bounds;
    uint8_t peak = background;
    for (int row = bounds->top; row <= bounds->bottom; row++) {
        const uint8_t *pixels = image->pixels + (size_t)row * image->columns;
        for (int column = bounds->left; column <= bounds->right; column++)
            if (pixels[column] > peak && !is_hot_pixel(image, row, column, background))
                peak = pixels[column];
    }
    return peak;
}

static struct image_levels measure_levels(const struct image *image)
{
    const struct bounds *bounds = &image->bounds;
    uint32_t histogram[256] = {0}, distances[256] = {0}, total = 0;
    for (size_t row = bounds->top; row <= bounds->bottom; row++)
        for (size_t column = bounds->left; column <= bounds->right; column++, total++)
            histogram[image->pixels[row * image->columns + column]]++;

    struct image_levels levels = {.minimum = UINT8_MAX, .median = median_of(histogram, total)};
    double squares = 0;
    for (int level = 0; level < 256; level++) {
        if (!histogram[level])
            continue;
        levels.minimum = (uint8_t)MIN(levels.minimum, level);
        levels.maximum = (uint8_t)level;
        levels.mean += (double)level * histogram[level];
        squares += (double)level * level * histogram[level];
        distances[abs(level - levels.median)] += histogram[level];
    }
    levels.peak = peak_of(image, levels.median);
    levels.mean /= total;
    levels.deviation = sqrt(fmax(squares / total - levels.mean * levels.mean, 0));
    levels.noise = SIGMAS_PER_MEDIAN_DEVIATION * median_of(distances, total);
    levels.raw_minimum = levels.minimum;
    levels.raw_median = levels.median;
    levels.raw_peak = levels.peak;
    return levels;
}

struct image_levels image_levels(const struct image *image)
{
    struct image_levels levels = measure_levels(image);
    if (image->unsubtracted) {
        struct image_levels raw = measure_levels(image->unsubtracted);
        levels.raw_minimum = raw.minimum;
        levels.raw_median = raw.median;
        levels.raw_peak = raw.peak;
        /* Subtraction cut half of the noise off at 0, so measure it on what is left. */
        levels.noise = fmin(M_SQRT2 * raw.noise, 2 * levels.deviation);
    }
    return levels;
}

struct image_levels image_levels_with(const struct image *image, const struct image_levels *whole)
{
    if (!whole)
        return image_levels(image);
    struct image_levels levels = *whole;
    levels.maximum = image_maximum(image, &image->bounds);
    levels.raw_peak = levels.peak = peak_of(image, whole->median);
    if (image->unsubtracted)
        levels.raw_peak = peak_of(image->unsubtracted, whole->raw_median);
    return levels;
}

double levels_min_contrast(const struct image_levels *levels)
{
    return fmax(MIN_CONTRAST, NOISE_SIGMAS * levels->noise);
}

uint8_t image_maximum(const struct image *image, const struct bounds *box)
{
    uint8_t maximum = 0;
    for (size_t row = box->top; row <= box->bottom; row++)
        for (size_t column = box->left; column <= box->right; column++)
            maximum = MAX(maximum, image_row(image, row)[column]);
    return maximum;
}

double image_correlation(const struct image *a, const struct image *b, struct bounds box)
{
    double count = 0, sum_a = 0, sum_b = 0, squares_a = 0, squares_b = 0, products = 0;
    for (int row = MAX(box.top - 1, 0); row <= MIN(box.bottom + 1, a->rows - 1); row++) {
        for (int column = MAX(box.left - 1, 0); column <= MIN(box.right + 1, a->columns - 1);
             column++) {
            double in_a = image_row(a, (size_t)row)[column],
                   in_b = image_row(b, (size_t)row)[column];
            count++;
            sum_a += in_a;
            sum_b += in_b;
            squares_a += in_a * in_a;
            squares_b += in_b * in_b;
            products += in_a * in_b;
        }
    }
    double spreads = (count * squares_a - sum_a * sum_a) * (count * squares_b - sum_b * sum_b);
    return spreads > 0 ? (count * products - sum_a * sum_b) / sqrt(spreads) : 0;
}

void analyse_camera(const struct image *image, struct findings *findings)
{
    const struct bounds *bounds = &image->bounds;
    struct image_levels levels = image_levels(image);
    if (levels.maximum == 0) {
        findings_fail(findings, QUALITY_NO_SIGNAL, "every pixel is 0; check that this is a camera");
        return;
    }
    if (levels.minimum >= image->traits.saturation) {
        findings_fail(findings, QUALITY_OUT_OF_RANGE, "every pixel is saturated");
        return;
    }
    findings_set(findings, CAMERA_MEAN, levels.mean);
    findings_set(findings, CAMERA_STDEV, levels.deviation);
    findings_set(findings, CAMERA_MAX, levels.maximum);
    findings_set(findings, CAMERA_MIN, levels.minimum);
    findings_print(findings, "%u %u %u %u %.1f %.1f %u.0 %u.0 %u %u", bounds->left, bounds->top,
                   bounds->right, bounds->bottom, levels.mean, levels.deviation, levels.maximum,
                   levels.minimum, image->rows, image->columns);
}
