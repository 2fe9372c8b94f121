#include "gateway/instruments/spots.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

/* Symbols: * absolute; % and # a percentage of the way from the minimum or the mean up to the
 * maximum; @ $ & counts above the minimum, the mean or the median. */
#define SYMBOLS "*%#@$&"
#define SIGMAS_PER_MEDIAN_DEVIATION 1.4826

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

/* What may follow the symbol: a number of pixels with > or <, and then an eccentricity. */
static const char *scan_limits(const char *text, struct threshold *threshold)
{
    double pixels;
    if (!*text)
        return text;
    text = scan_real(text, &pixels);
    if (!text || pixels < 0 || pixels > 1e6 || !*(text = skip_spaces(text)) ||
        !strchr(pixels < 1 ? ">" : "<>", *text))
        return NULL;
    *(*text == '>' ? &threshold->least_pixels : &threshold->most_pixels) = (uint32_t)pixels;
    text = skip_spaces(text + 1);
    text = *text ? scan_real(text, &threshold->most_eccentricity) : text;
    return threshold->most_eccentricity < 0 ? NULL : text;
}

static bool parse_threshold(const struct key_input *input, void *field)
{
    struct threshold *threshold = field;
    if (!key_refuse_decimal_comma(input))
        return false;
    const char *text = scan_real(skip_spaces(input->text), &threshold->amount);
    if (text && !*(text = skip_spaces(text)))
        return key_refuse(input,
                          "'%.20s' has no symbol, and outside quotes # begins a comment; write "
                          "\"%.20s #\", or \"%.20s *\" for an absolute level",
                          input->text, input->text, input->text);
    if (text && strchr(SYMBOLS, *text)) {
        threshold->symbol = *text;
        text = scan_limits(skip_spaces(text + 1), threshold);
        double most = strchr("%#", threshold->symbol) ? 100 : UINT8_MAX;
        if (text && !*skip_spaces(text) && threshold->amount >= 0 && threshold->amount <= most)
            return true;
    }
    return key_refuse(input,
                      "'%.40s' is not a threshold; write a level and one of the symbols "
                      "* %% # @ $ &"
                      " in quotes, as in \"10 #\" or \"20 $ 4 >\"",
                      input->text);
}

const struct key_type key_threshold = {sizeof(struct threshold), "threshold string",
                                       parse_threshold};

static uint8_t median_of(const uint32_t histogram[256], uint32_t total)
{
    unsigned level = 0;
    for (uint32_t below = histogram[0]; 2 * below < total; below += histogram[level])
        level++;
    return (uint8_t)level;
}

/* A lens spreads light over several pixels, so one that stands alone is a defect or a particle. */
static bool is_hot(const struct image *image, int row, int column, int background)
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
            if (pixels[column] > peak && !is_hot(image, row, column, background))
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
    return levels;
}

struct search {
    const struct image *image;
    int threshold;
    double background;
    uint8_t *seen;
    uint32_t *stack;
};

static void set_levels(struct search *search, const struct threshold *threshold,
                       const struct levels *levels)
{
    char symbol = threshold->symbol;
    double background = strchr("%@", symbol)   ? levels->minimum
                        : strchr("#$", symbol) ? round(levels->mean)
                        : symbol == '&'        ? levels->median
                                               : 0;
    double above = threshold->amount;
    if (strchr("%#", symbol))
        above *= (levels->maximum - background) / 100;
    search->background = background;
    search->threshold = (int)lround(background + above);
}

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
    struct search search = {.image = image,
                            .seen = xcalloc(image_size(image), 1),
                            .stack = xrealloc(NULL, image_size(image), sizeof(uint32_t))};
    set_levels(&search, threshold, levels);
    size_t count = 0;
    for (uint32_t row = bounds->top; row <= bounds->bottom; row++) {
        for (uint32_t column = bounds->left; column <= bounds->right; column++) {
            uint32_t at = row * image->columns + column;
            if (search.seen[at] || image->pixels[at] <= search.threshold)
                continue;
            struct spot spot = gather(&search, at);
            bool hot = spot.pixels == 1 && is_hot(image, (int)row, (int)column, levels->median);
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
