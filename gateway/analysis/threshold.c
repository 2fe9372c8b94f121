#include "gateway/analysis/threshold.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

/* Symbols: * absolute; % and # a percentage of the way from the minimum or the mean up to the
 * maximum; @ $ & counts above the minimum, the mean or the median. */
#define SYMBOLS "*%#@$&"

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
    *(*text == '>' ? &threshold->min_pixels : &threshold->max_pixels) = (uint32_t)pixels;
    text = skip_spaces(text + 1);
    text = *text ? scan_real(text, &threshold->max_eccentricity) : text;
    return threshold->max_eccentricity < 0 ? NULL : text;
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

/* The makers round a half to the even count, as lrint does. Whether a level is exactly a half
 * depends on the last bit of this very sum, so `volatile` keeps the compiler from fusing it. */
static double part_way(int from, int to, double percent)
{
    volatile double lower = (1 - percent / 100) * from, upper = percent / 100 * to;
    return lower + upper;
}

struct threshold_counts threshold_counts(const struct threshold *threshold,
                                         const struct image_levels *levels)
{
    char symbol = threshold->symbol;
    int background = strchr("%@", symbol)   ? levels->minimum
                     : strchr("#$", symbol) ? (int)lrint(levels->mean)
                     : symbol == '&'        ? levels->median
                                            : 0;
    double level = strchr("%#", symbol) ? part_way(background, levels->maximum, threshold->amount)
                                        : background + threshold->amount;
    return (struct threshold_counts){background, (int)lrint(level)};
}

bool threshold_accepts(const struct threshold *threshold, const struct pixel_cluster *cluster)
{
    const struct bounds *box = &cluster->box;
    double width = box->right - box->left + 1, height = box->bottom - box->top + 1;
    double eccentricity = fmax(width / height, height / width);
    /* A slanted streak has a square box, but fills little of the ellipse inside it. */
    eccentricity *= fmax(width * height * M_PI / 4 / cluster->count, 1);
    return cluster->count >= threshold->min_pixels &&
           (!threshold->max_pixels || cluster->count <= threshold->max_pixels) &&
           (threshold->max_eccentricity < 1 || eccentricity <= threshold->max_eccentricity);
}

struct search {
    const struct image *image;
    int threshold;
    uint8_t *seen;
    uint32_t *indices;
};

static bool take(struct search *search, uint32_t index)
{
    if (search->image->pixels[index] <= search->threshold || search->seen[index])
        return false;
    search->seen[index] = 1;
    return true;
}

static struct pixel_cluster gather(struct search *search, uint32_t start)
{
    const struct bounds *bounds = &search->image->bounds;
    uint32_t columns = search->image->columns, count = 1;
    struct bounds box = {UINT16_MAX, UINT16_MAX, 0, 0};
    search->indices[0] = start;
    for (uint32_t i = 0; i < count; i++) {
        uint16_t row = (uint16_t)(search->indices[i] / columns);
        uint16_t column = (uint16_t)(search->indices[i] % columns);
        box = (struct bounds){MIN(box.left, column), MIN(box.top, row), MAX(box.right, column),
                              MAX(box.bottom, row)};
        for (int r = MAX(row - 1, bounds->top); r <= MIN(row + 1, bounds->bottom); r++) {
            for (int c = MAX(column - 1, bounds->left); c <= MIN(column + 1, bounds->right); c++) {
                uint32_t next = (uint32_t)r * columns + (uint32_t)c;
                if (take(search, next))
                    search->indices[count++] = next;
            }
        }
    }
    return (struct pixel_cluster){search->indices, count, box};
}

void visit_clusters(const struct image *image, int threshold,
                    void (*visit)(void *context, const struct pixel_cluster *cluster),
                    void *context)
{
    const struct bounds *bounds = &image->bounds;
    struct search search = {image, threshold, xcalloc(image_size(image), 1),
                            xrealloc(NULL, image_size(image), sizeof(uint32_t))};
    for (uint32_t row = bounds->top; row <= bounds->bottom; row++) {
        for (uint32_t column = bounds->left; column <= bounds->right; column++) {
            uint32_t index = row * image->columns + column;
            if (!take(&search, index))
                continue;
            struct pixel_cluster cluster = gather(&search, index);
            visit(context, &cluster);
        }
    }
    free(search.seen);
    free(search.indices);
}
