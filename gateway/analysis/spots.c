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

static void add_cluster(void *context, const struct pixel_cluster *cluster)
{
    struct search *search = context;
    const struct image *image = search->image;
    if (!threshold_accepts(search->threshold, cluster))
        return;
    struct spot spot = {.position.box = cluster->box, .pixels = cluster->count};
    uint32_t brightest = cluster->indices[0];
    for (const uint32_t *index = cluster->indices; index < cluster->indices + cluster->count;
         index++) {
        spot.brightness += image->pixels[*index] - search->counts.background;
        brightest = image->pixels[*index] > image->pixels[brightest] ? *index : brightest;
    }
    spot.peak = image->pixels[brightest];
    spot.height = spot.peak - search->median;
    if (spot.pixels > MAX_HOT_PIXELS ||
        !is_hot_pixel(image, (int)(brightest / image->columns), (int)(brightest % image->columns),
                      search->median))
        insert_by_brightness(search, spot);
}

/* Every bright pixel in the spot's rectangle counts, joined to it or not. */
static struct image_point centroid_of(const struct image *image, const struct bounds *box,
                                      int threshold)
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
    return (struct image_point){columns / total + 0.5, rows / total + 0.5};
}

static void locate(const struct image *image, int threshold, struct spot *spot)
{
    struct image_point centroid = centroid_of(image, &spot->position.box, threshold);
    struct image_point lower = centroid_of(image, &spot->position.box, threshold - 1);
    spot->position.column = centroid.column;
    spot->position.row = centroid.row;
    spot->shift = hypot(lower.column - centroid.column, lower.row - centroid.row);
}

size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct image_levels *levels, struct spot *spots, size_t most)
{
    struct search search = {.image = image,
                            .threshold = threshold,
                            .counts = threshold_counts(threshold, levels),
                            .median = levels->median,
                            .spots = spots,
                            .most = most};
    visit_clusters(image, search.counts.level, add_cluster, &search);
    for (size_t i = 0; i < search.count; i++)
        locate(image, search.counts.level, &spots[i]);
    return search.count;
}

/* How much a spot changes by itself. Its peak and size depend on where the pixels fall. */
#define BRIGHTNESS_WANDER 0.05
#define SHAPE_WANDER 0.1

const char *const spot_order_names[] = {"x",  "y",    "brightness", "source", "-x",
                                        "-y", "peak", "size",       NULL};

/* The lowest comes first. */
static double rank_of(enum spot_order order, const struct spot *spot)
{
    switch (order) {
    case ORDER_X:
        return spot->position.column;
    case ORDER_Y:
        return spot->position.row;
    case ORDER_FALLING_X:
        return -spot->position.column;
    case ORDER_FALLING_Y:
        return -spot->position.row;
    case ORDER_PEAK:
        return -spot->height;
    case ORDER_SIZE:
        return -(double)spot->pixels;
    default:
        return -spot->brightness;
    }
}

void sort_spots(enum spot_order order, struct spot *spots, size_t count)
{
    for (size_t sorted = 1; sorted < count; sorted++) {
        struct spot spot = spots[sorted];
        size_t at = sorted;
        for (; at > 0 && rank_of(order, &spots[at - 1]) > rank_of(order, &spot); at--)
            spots[at] = spots[at - 1];
        spots[at] = spot;
    }
}

/* Along the axis of the order, the spots' centres are within half a spot's width, and they lie
 * further apart along the other axis. */
static bool are_in_line(double along, double aside, int width)
{
    return along < MAX(width / 2.0, 1) && along < fabs(aside);
}

bool spots_could_swap(enum spot_order order, const struct spot *a, const struct spot *b)
{
    const struct bounds *first = &a->position.box, *second = &b->position.box;
    double gap = fabs(rank_of(order, a) - rank_of(order, b));
    double larger = fmax(-rank_of(order, a), -rank_of(order, b));
    switch (order) {
    case ORDER_X:
    case ORDER_FALLING_X:
        return are_in_line(gap, a->position.row - b->position.row,
                           MAX(first->right - first->left, second->right - second->left) + 1);
    case ORDER_Y:
    case ORDER_FALLING_Y:
        return are_in_line(gap, a->position.column - b->position.column,
                           MAX(first->bottom - first->top, second->bottom - second->top) + 1);
    case ORDER_PEAK:
    case ORDER_SIZE:
        return gap <= fmax(SHAPE_WANDER * larger, 1);
    default:
        return gap <= BRIGHTNESS_WANDER * larger;
    }
}
