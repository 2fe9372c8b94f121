#include "gateway/analysis/spill.h"

#include "proto/bytes.h"

/* Shares of the pixels. */
#define OUTLIERS 0.01 /* at each end of the range */
#define MIN_FULL 0.15
#define EVENLY_FULL 0.4
#define FLOODED 0.7 /* only half of a mask is bright */

/* Shares of the contrast. */
#define PLATEAU 0.88
#define SHEER_STEP 0.12

#define FULL_SPREAD 4.5 /* counts */
#define STRETCH 0.03    /* of the length of two squares */
enum { SAMPLING = 3, MIN_CONTRAST = 25, MIN_SHEER_STEP = 6, MIN_SHEER_ROWS = 2, MIN_PAIRS = 50 };

struct histogram {
    unsigned counts[UINT8_MAX + 1], total;
};

static void tally(struct histogram *histogram, int value)
{
    histogram->counts[value]++;
    histogram->total++;
}

static int quantile(const struct histogram *histogram, double share)
{
    int value = 0;
    for (unsigned below = histogram->counts[0]; below < share * histogram->total;)
        below += histogram->counts[++value];
    return value;
}

static unsigned count_above(const struct histogram *histogram, double value)
{
    unsigned count = 0;
    for (int above = UINT8_MAX; above >= 0 && above > value; above--)
        count += histogram->counts[above];
    return count;
}

struct range {
    int dark, top;
    double full; /* the share of the pixels that are at its very top */
};

static struct range range_of(const struct image *image, const struct bounds *area)
{
    struct histogram levels = {0};
    for (size_t row = area->top; row <= area->bottom; row += SAMPLING)
        for (size_t column = area->left; column <= area->right; column += SAMPLING)
            tally(&levels, image_row(image, row)[column]);
    int top = quantile(&levels, 1 - OUTLIERS);
    return (struct range){quantile(&levels, OUTLIERS), top,
                          (double)count_above(&levels, top - FULL_SPREAD) / levels.total};
}

/* Along a row or a column, tallies the bright share of each two neighbouring stretches, in 255ths.
 */
static void tally_stretches(struct histogram *shares, const uint8_t *pixel, size_t count,
                            size_t stride, double middle)
{
    double first = -1, second = -1; /* the last two crossings of the middle level */
    for (size_t i = 1; i < count; i++, pixel += stride) {
        bool falls = pixel[0] > middle;
        if (falls == (pixel[stride] > middle))
            continue;
        double third = (double)i + (pixel[0] - middle) / (pixel[0] - pixel[stride]);
        double bright = falls ? third - second : second - first;
        if (first >= 0)
            tally(shares, (int)(UINT8_MAX * bright / (third - first)));
        first = second;
        second = third;
    }
}

/* Uneven light widens the bright squares both ways, but blooming only lengthens them. */
static bool squares_are_stretched(const struct image *image, struct range range)
{
    const struct bounds *area = &image->bounds;
    double middle = (range.dark + range.top) / 2.0 + 0.25; /* between two counts */
    struct histogram across = {0}, down = {0};
    for (size_t row = area->top; row <= area->bottom; row++)
        tally_stretches(&across, image_row(image, row) + area->left, area->right - area->left + 1u,
                        1, middle);
    for (size_t column = area->left; column <= area->right; column++)
        tally_stretches(&down, image_row(image, area->top) + column, area->bottom - area->top + 1u,
                        image->columns, middle);
    int even = UINT8_MAX / 2;
    int usual = range.full >= EVENLY_FULL ? even : MAX(quantile(&across, 0.5), even);
    return MIN(across.total, down.total) >= MIN_PAIRS &&
           quantile(&down, 0.5) > usual + STRETCH * UINT8_MAX;
}

bool pattern_has_spilt(const struct image *image)
{
    struct range range = range_of(image, &image->bounds);
    if (range.full < MIN_FULL)
        return false;
    return range.top >= image->traits.saturation ||
           (range.top - range.dark >= MIN_CONTRAST &&
            (range.full >= FLOODED || squares_are_stretched(image, range)));
}

/* The rows in which the plateau ends with a step of more than `sheer`. `way` is 1 for steps below
 * it, and -1 for those above. Counting rows makes the level edge of an obstacle count only once. */
static unsigned sheer_rows(const struct image *image, const struct bounds *area, double plateau,
                           double sheer, int way)
{
    ptrdiff_t next = (ptrdiff_t)way * image->columns;
    unsigned rows = 0;
    for (size_t row = area->top + 2u; row + 2 <= area->bottom; row++) {
        const uint8_t *pixels = image_row(image, row);
        bool found = false;
        for (const uint8_t *pixel = pixels + area->left; pixel <= pixels + area->right; pixel++)
            found |= pixel[0] >= plateau && pixel[next] < plateau &&
                     MAX(pixel[0] - pixel[next], pixel[next] - pixel[2 * next]) > sheer;
        rows += found;
    }
    return rows;
}

/* Dust, and the stairs of a sharp and slanted edge, have as many steps up as down. */
bool shadow_has_spilt(const struct image *image, const struct bounds *area)
{
    struct range range = range_of(image, area);
    int contrast = range.top - range.dark;
    double plateau = range.dark + PLATEAU * contrast,
           sheer = MAX(SHEER_STEP * contrast, MIN_SHEER_STEP);
    return contrast >= MIN_CONTRAST &&
           sheer_rows(image, area, plateau, sheer, 1) >=
               MIN_SHEER_ROWS + 2 * sheer_rows(image, area, plateau, sheer * 2 / 3, -1);
}
