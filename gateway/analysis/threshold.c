#include "gateway/analysis/threshold.h"

#include <math.h>
#include <string.h>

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

/* The makers round a half to the even count, as lrint does. Whether a level is exactly a half
 * depends on the last bit of this very sum, so `volatile` keeps the compiler from fusing it. */
static double part_way(int from, int to, double percent)
{
    volatile double lower = (1 - percent / 100) * from, upper = percent / 100 * to;
    return lower + upper;
}

struct threshold_counts threshold_counts(const struct threshold *threshold,
                                         const struct levels *levels)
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

bool threshold_admits(const struct threshold *threshold, const struct cluster *cluster)
{
    const struct bounds *box = &cluster->box;
    double width = box->right - box->left + 1, height = box->bottom - box->top + 1;
    double eccentricity = fmax(width / height, height / width);
    /* A slanted streak has a square box, but fills little of the ellipse inside it. */
    eccentricity *= fmax(width * height * M_PI / 4 / cluster->count, 1);
    return cluster->count >= threshold->least_pixels &&
           (!threshold->most_pixels || cluster->count <= threshold->most_pixels) &&
           (threshold->most_eccentricity < 1 || eccentricity <= threshold->most_eccentricity);
}
