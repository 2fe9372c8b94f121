#include "gateway/analysis/spot_order.h"

#include <math.h>

#include "proto/bytes.h"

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
        return spot->place.column;
    case ORDER_Y:
        return spot->place.row;
    case ORDER_FALLING_X:
        return -spot->place.column;
    case ORDER_FALLING_Y:
        return -spot->place.row;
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
    const struct bounds *first = &a->place.box, *second = &b->place.box;
    double gap = fabs(rank_of(order, a) - rank_of(order, b));
    double larger = fmax(-rank_of(order, a), -rank_of(order, b));
    switch (order) {
    case ORDER_X:
    case ORDER_FALLING_X:
        return are_in_line(gap, a->place.row - b->place.row,
                           MAX(first->right - first->left, second->right - second->left) + 1);
    case ORDER_Y:
    case ORDER_FALLING_Y:
        return are_in_line(gap, a->place.column - b->place.column,
                           MAX(first->bottom - first->top, second->bottom - second->top) + 1);
    case ORDER_PEAK:
    case ORDER_SIZE:
        return gap <= fmax(SHAPE_WANDER * larger, 1);
    default:
        return gap <= BRIGHTNESS_WANDER * larger;
    }
}
