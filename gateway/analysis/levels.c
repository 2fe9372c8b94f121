#include "gateway/analysis/levels.h"

#include <math.h>
#include <stdlib.h>

#include "proto/bytes.h"

#define SIGMAS_PER_MEDIAN_DEVIATION 1.4826
enum { LEAST_CONTRAST = 10, NOISE_SIGMAS = 7 };

static uint8_t median_of(const uint32_t histogram[256], uint32_t total)
{
    unsigned level = 0;
    for (uint32_t below = histogram[0]; 2 * below < total; below += histogram[level])
        level++;
    return (uint8_t)level;
}

/* A lens spreads light over several pixels, so one that stands alone is a defect or a particle. */
bool is_hot_pixel(const struct image *image, int row, int column, int background)
{
    int excess = image->pixels[row * image->columns + column] - background;
    for (int r = MAX(row - 1, 0); r <= MIN(row + 1, image->rows - 1); r++)
        for (int c = MAX(column - 1, 0); c <= MIN(column + 1, image->columns - 1); c++)
            if ((r != row || c != column) &&
                10 * (image->pixels[r * image->columns + c] - background) >= excess)
                return false;
    return true;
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

struct levels image_levels(const struct image *image)
{
    const struct bounds *bounds = &image->bounds;
    uint32_t histogram[256] = {0}, distances[256] = {0}, total = 0;
    for (size_t row = bounds->top; row <= bounds->bottom; row++)
        for (size_t column = bounds->left; column <= bounds->right; column++, total++)
            histogram[image->pixels[row * image->columns + column]]++;

    struct levels levels = {.minimum = UINT8_MAX, .median = median_of(histogram, total)};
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
    /* Subtraction cut half of the noise off at 0, so measure it on what is left. */
    if (image->unsubtracted)
        levels.noise =
            fmin(M_SQRT2 * image_levels(image->unsubtracted).noise, 2 * levels.deviation);
    return levels;
}

double levels_least_contrast(const struct levels *levels)
{
    return fmax(LEAST_CONTRAST, NOISE_SIGMAS * levels->noise);
}

uint8_t image_maximum(const struct image *image, const struct bounds *box)
{
    uint8_t maximum = 0;
    for (size_t row = box->top; row <= box->bottom; row++)
        for (size_t column = box->left; column <= box->right; column++)
            maximum = MAX(maximum, image_row(image, row)[column]);
    return maximum;
}
