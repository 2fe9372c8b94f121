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
    bool lopsided; /* a sheer drop at one end, and the lens's blur at the other */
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
bool has_bloomed(const struct image *image, const struct bounds *box, int peak, int background)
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
