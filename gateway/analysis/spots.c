#include "gateway/analysis/spots.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

enum { MOST_HOT_PIXELS = 4 }; /* in one cluster */

struct search {
    const struct image *image;
    int threshold;
    double background;
    uint8_t *seen;
    uint32_t *stack;
};

/* Gathers the bright pixels that are joined to `start` by edges or corners. */
static struct spot gather(struct search *search, uint32_t start)
{
    const struct image *image = search->image;
    const struct bounds *bounds = &image->bounds;
    struct spot spot = {.place.box = {UINT16_MAX, UINT16_MAX, 0, 0}};
    struct bounds *box = &spot.place.box;
    size_t depth = 0;
    search->stack[depth++] = start;
    search->seen[start] = 1;
    while (depth) {
        uint32_t at = search->stack[--depth];
        uint16_t row = (uint16_t)(at / image->columns), column = (uint16_t)(at % image->columns);
        *box = (struct bounds){MIN(box->left, column), MIN(box->top, row), MAX(box->right, column),
                               MAX(box->bottom, row)};
        spot.pixels++;
        spot.peak = MAX(spot.peak, image->pixels[at]);
        spot.brightness += image->pixels[at] - search->background;
        for (int r = MAX(row - 1, bounds->top); r <= MIN(row + 1, bounds->bottom); r++) {
            for (int c = MAX(column - 1, bounds->left); c <= MIN(column + 1, bounds->right); c++) {
                uint32_t next = (uint32_t)(r * image->columns + c);
                if (!search->seen[next] && image->pixels[next] > search->threshold) {
                    search->seen[next] = 1;
                    search->stack[depth++] = next;
                }
            }
        }
    }
    return spot;
}

static bool has_wanted_shape(const struct spot *spot, const struct threshold *threshold)
{
    const struct bounds *box = &spot->place.box;
    double width = box->right - box->left + 1, height = box->bottom - box->top + 1;
    double eccentricity = fmax(width / height, height / width);
    /* A slanted streak has a square box, but fills little of the ellipse inside it. */
    eccentricity *= fmax(width * height * M_PI / 4 / spot->pixels, 1);
    return spot->pixels >= threshold->least_pixels &&
           (!threshold->most_pixels || spot->pixels <= threshold->most_pixels) &&
           (threshold->most_eccentricity < 1 || eccentricity <= threshold->most_eccentricity);
}

/* Every bright pixel in the spot's rectangle counts, joined to it or not. */
static struct point centroid_of(const struct image *image, const struct bounds *box, int threshold)
{
    double total = 0, columns = 0, rows = 0;
    for (size_t row = box->top; row <= box->bottom; row++) {
        for (size_t column = box->left; column <= box->right; column++) {
            double weight = MAX(image_row(image, row)[column] - threshold, 0);
            total += weight;
            columns += weight * (double)column;
            rows += weight * (double)row;
        }
    }
    return (struct point){columns / total + 0.5, rows / total + 0.5};
}

static void locate(const struct search *search, struct spot *spot)
{
    struct point centroid = centroid_of(search->image, &spot->place.box, search->threshold);
    struct point lower = centroid_of(search->image, &spot->place.box, search->threshold - 1);
    spot->place.column = centroid.column;
    spot->place.row = centroid.row;
    spot->shift = hypot(lower.column - centroid.column, lower.row - centroid.row);
}

static bool is_defect(const struct image *image, const struct spot *spot, int background)
{
    const struct bounds *box = &spot->place.box;
    for (int row = box->top; row <= box->bottom && spot->pixels <= MOST_HOT_PIXELS; row++)
        for (int column = box->left; column <= box->right; column++)
            if (image_row(image, (size_t)row)[column] == spot->peak)
                return is_hot_pixel(image, row, column, background);
    return false;
}

static size_t insert_by_brightness(struct spot *spots, size_t count, size_t most, struct spot spot)
{
    size_t at = count;
    for (; at > 0 && spots[at - 1].brightness < spot.brightness; at--)
        if (at < most)
            spots[at] = spots[at - 1];
    if (at < most)
        spots[at] = spot;
    return MIN(count + 1, most);
}

size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct levels *levels, struct spot *spots, size_t most)
{
    const struct bounds *bounds = &image->bounds;
    struct threshold_counts counts = threshold_counts(threshold, levels);
    struct search search = {.image = image,
                            .threshold = counts.level,
                            .background = counts.background,
                            .seen = xcalloc(image_size(image), 1),
                            .stack = xrealloc(NULL, image_size(image), sizeof(uint32_t))};
    size_t count = 0;
    for (uint32_t row = bounds->top; row <= bounds->bottom; row++) {
        for (uint32_t column = bounds->left; column <= bounds->right; column++) {
            uint32_t at = row * image->columns + column;
            if (search.seen[at] || image->pixels[at] <= search.threshold)
                continue;
            struct spot spot = gather(&search, at);
            spot.height = spot.peak - levels->median;
            if (has_wanted_shape(&spot, threshold) && !is_defect(image, &spot, levels->median))
                count = insert_by_brightness(spots, count, most, spot);
        }
    }
    for (size_t i = 0; i < count; i++)
        locate(&search, &spots[i]);
    free(search.seen);
    free(search.stack);
    return count;
}
