#include "gateway/analysis/spots.h"

#include <math.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

enum { MAX_HOT_PIXELS = 4 }; /* in one cluster */

struct search {
    const struct image *image;
    const struct threshold *threshold;
    struct threshold_counts counts;
    int median;
    struct spot *spots;
    size_t count, most;
};

static void insert_by_brightness(struct search *search, struct spot spot)
{
    size_t at = search->count;
    for (; at > 0 && search->spots[at - 1].brightness < spot.brightness; at--)
        if (at < search->most)
            search->spots[at] = search->spots[at - 1];
    if (at < search->most)
        search->spots[at] = spot;
    search->count = MIN(search->count + 1, search->most);
}

static void consider(void *context, const struct cluster *cluster)
{
    struct search *search = context;
    const struct image *image = search->image;
    if (!threshold_admits(search->threshold, cluster))
        return;
    struct spot spot = {.place.box = cluster->box, .pixels = cluster->count};
    uint32_t brightest = cluster->places[0];
    for (const uint32_t *place = cluster->places; place < cluster->places + cluster->count;
         place++) {
        spot.brightness += image->pixels[*place] - search->counts.background;
        brightest = image->pixels[*place] > image->pixels[brightest] ? *place : brightest;
    }
    spot.peak = image->pixels[brightest];
    spot.height = spot.peak - search->median;
    if (spot.pixels > MAX_HOT_PIXELS ||
        !is_hot_pixel(image, (int)(brightest / image->columns), (int)(brightest % image->columns),
                      search->median))
        insert_by_brightness(search, spot);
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

static void locate(const struct image *image, int threshold, struct spot *spot)
{
    struct point centroid = centroid_of(image, &spot->place.box, threshold);
    struct point lower = centroid_of(image, &spot->place.box, threshold - 1);
    spot->place.column = centroid.column;
    spot->place.row = centroid.row;
    spot->shift = hypot(lower.column - centroid.column, lower.row - centroid.row);
}

size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct levels *levels, struct spot *spots, size_t most)
{
    struct search search = {.image = image,
                            .threshold = threshold,
                            .counts = threshold_counts(threshold, levels),
                            .median = levels->median,
                            .spots = spots,
                            .most = most};
    visit_clusters(image, search.counts.level, consider, &search);
    for (size_t i = 0; i < search.count; i++)
        locate(image, search.counts.level, &spots[i]);
    return search.count;
}
