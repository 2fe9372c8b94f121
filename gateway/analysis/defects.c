#include "gateway/analysis/defects.h"

#include "proto/bytes.h"

/* Shares of a pixel's height above the background. */
#define SIDE_SPREAD 0.2
#define STRONG_NEIGHBOUR 0.4
#define LIT_NEIGHBOUR 0.1
#define PLATEAU 0.88
#define FOOT_OF_CLIFF 0.25
#define BLUR 0.15
enum { ABOVE_NOISE = 4, MIN_FULL_HEIGHT = 25, MIN_RUN = 3 };

/* Beyond the edges it is 0. */
static int height_at(const struct image *image, int row, int column, int background)
{
    bool inside = row >= 0 && row < image->rows && column >= 0 && column < image->columns;
    return inside ? image_row(image, (size_t)row)[column] - background : 0;
}

bool is_hot_pixel(const struct image *image, int row, int column, int background)
{
    int height = height_at(image, row, column, background);
    int across = 0, down = 0, strongest = 0, lit = 0;
    for (int r = -2; r <= 2; r++) {
        for (int c = -2; c <= 2; c++) {
            int other = r || c ? height_at(image, row + r, column + c, background) : 0;
            bool adjacent = r * r <= 1 && c * c <= 1;
            across += adjacent && r == 0 ? other : 0;
            down += adjacent && c == 0 ? other : 0;
            strongest = adjacent ? MAX(strongest, other) : strongest;
            lit += other >= MAX(LIT_NEIGHBOUR * height, ABOVE_NOISE);
        }
    }
    bool spreads_both_ways = MIN(across, down) >= SIDE_SPREAD * height + ABOVE_NOISE;
    bool tails_off = strongest >= STRONG_NEIGHBOUR * height && lit >= 2;
    return !spreads_both_ways && !tails_off;
}

/* The pixels that are nearly as bright as the peak. */
struct plateau {
    const struct image *image;
    int background, height;
};

static double share_at(const struct plateau *plateau, int row, int column)
{
    return (double)height_at(plateau->image, row, column, plateau->background) / plateau->height;
}

static bool is_on(const struct plateau *plateau, int row, int column)
{
    return share_at(plateau, row, column) >= PLATEAU;
}

static int run_from(const struct plateau *plateau, int row, int column, int down, int across)
{
    int length = 0;
    while (is_on(plateau, row + length * down, column + length * across))
        length++;
    return length;
}

/* How the plateau ends in one column. */
struct ends {
    int top, bottom;
    bool cliff;    /* at either end, steeper than the image of a round spot can be */
    bool lopsided; /* a sharp drop at one end, and the lens's blur at the other */
};

static struct ends ends_of(const struct plateau *plateau, int row, int column)
{
    struct ends ends = {.top = row + 1 - run_from(plateau, row, column, -1, 0),
                        .bottom = row - 1 + run_from(plateau, row, column, 1, 0)};
    double above[2], below[2];
    for (int i = 0; i < 2; i++) {
        above[i] = share_at(plateau, ends.top - 1 - i, column);
        below[i] = share_at(plateau, ends.bottom + 1 + i, column);
    }
    ends.cliff = MIN(above[1], below[1]) <= FOOT_OF_CLIFF;
    ends.lopsided = below[0] <= FOOT_OF_CLIFF && above[1] >= BLUR;
    return ends;
}

/* A spot that is out of focus has a plateau too, but an even one that is as wide as it is tall. */
bool spot_has_bloomed(const struct image *image, const struct bounds *box, int peak, int background)
{
    struct plateau plateau = {image, background, peak - background};
    int tallest = 0, widest = 0;
    if (plateau.height < MIN_FULL_HEIGHT)
        return false;
    for (int row = box->top; row <= box->bottom; row++) {
        for (int column = box->left; column <= box->right; column++) {
            if (!is_on(&plateau, row, column))
                continue;
            if (column == box->left || !is_on(&plateau, row, column - 1))
                widest = MAX(widest, run_from(&plateau, row, column, 0, 1));
            if (row > box->top && is_on(&plateau, row - 1, column))
                continue;
            struct ends ends = ends_of(&plateau, row, column);
            int length = ends.bottom - ends.top + 1;
            if (length >= MIN_RUN && ends.lopsided)
                return true;
            tallest = ends.cliff ? MAX(tallest, length) : tallest;
        }
    }
    return tallest >= MIN_RUN && tallest > widest + widest / 5;
}

/* The rest is for blooming in a picture that is lit all over. */

/* Shares of the pixels. */
#define OUTLIERS 0.01 /* at each end of the range */
#define MIN_FULL 0.15
#define EVENLY_FULL 0.4
#define FLOODED 0.7 /* only half of a mask is bright */

#define SHARP_STEP 0.12 /* of the contrast */

#define FULL_SPREAD 4.5 /* counts */
#define STRETCH 0.03    /* of the length of two squares */
enum { SAMPLING = 3, MIN_CONTRAST = 25, MIN_SHARP_STEP = 6, MIN_SHARP_ROWS = 2, MIN_PAIRS = 50 };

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

struct level_range {
    int dark, top;
    double full; /* the share of the pixels that are at its very top */
};

static struct level_range range_of(const struct image *image, const struct bounds *area)
{
    struct histogram levels = {0};
    for (size_t row = area->top; row <= area->bottom; row += SAMPLING)
        for (size_t column = area->left; column <= area->right; column += SAMPLING)
            tally(&levels, image_row(image, row)[column]);
    int top = quantile(&levels, 1 - OUTLIERS);
    return (struct level_range){quantile(&levels, OUTLIERS), top,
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
static bool squares_are_stretched(const struct image *image, struct level_range range)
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

bool pattern_has_bloomed(const struct image *image)
{
    struct level_range range = range_of(image, &image->bounds);
    if (range.full < MIN_FULL)
        return false;
    return range.top >= image->traits.saturation ||
           (range.top - range.dark >= MIN_CONTRAST &&
            (range.full >= FLOODED || squares_are_stretched(image, range)));
}

/* The rows in which the plateau ends with a step of more than `sharp`. `way` is 1 for steps below
 * it, and -1 for those above. Counting rows makes the level edge of an obstacle count only once. */
static unsigned rows_with_step(const struct image *image, const struct bounds *area, double plateau,
                               double sharp, int way)
{
    ptrdiff_t next = (ptrdiff_t)way * image->columns;
    unsigned rows = 0;
    for (size_t row = area->top + 2u; row + 2 <= area->bottom; row++) {
        const uint8_t *pixels = image_row(image, row);
        bool found = false;
        for (const uint8_t *pixel = pixels + area->left; pixel <= pixels + area->right; pixel++)
            found |= pixel[0] >= plateau && pixel[next] < plateau &&
                     MAX(pixel[0] - pixel[next], pixel[next] - pixel[2 * next]) > sharp;
        rows += found;
    }
    return rows;
}

/* Dust, and the stairs of a sharp and slanted edge, have as many steps up as down. */
bool shadow_has_bloomed(const struct image *image, const struct bounds *area)
{
    struct level_range range = range_of(image, area);
    int contrast = range.top - range.dark;
    double plateau = range.dark + PLATEAU * contrast,
           sharp = MAX(SHARP_STEP * contrast, MIN_SHARP_STEP);
    return contrast >= MIN_CONTRAST &&
           rows_with_step(image, area, plateau, sharp, 1) >=
               MIN_SHARP_ROWS + 2 * rows_with_step(image, area, plateau, sharp * 2 / 3, -1);
}
