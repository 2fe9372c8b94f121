#include "gateway/analysis/spots.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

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
static void set_centroid(const struct search *search, struct image_spot *place)
{
    const struct image *image = search->image;
    double total = 0, columns = 0, rows = 0;
    for (size_t row = place->box.top; row <= place->box.bottom; row++) {
        for (size_t column = place->box.left; column <= place->box.right; column++) {
            double weight =
                MAX(image->pixels[row * image->columns + column] - search->threshold, 0);
            total += weight;
            columns += weight * (double)column;
            rows += weight * (double)row;
        }
    }
    place->column = columns / total + 0.5;
    place->row = rows / total + 0.5;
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
            bool hot =
                spot.pixels == 1 && is_hot_pixel(image, (int)row, (int)column, levels->median);
            if (!hot && has_wanted_shape(&spot, threshold))
                count = insert_by_brightness(spots, count, most, spot);
        }
    }
    for (size_t i = 0; i < count; i++)
        set_centroid(&search, &spots[i].place);
    free(search.seen);
    free(search.stack);
    return count;
}
