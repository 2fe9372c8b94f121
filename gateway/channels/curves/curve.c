#include "gateway/channels/curves/curve.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>

#include "proto/names.h"

#define CONSTANT_CURVE "it would turn every reading into one good constant"

bool curve_refuse(struct curve_error *error, unsigned line, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    error->line = line;
    return false;
}

const struct curve *curve_of_polynomial(const double *coefficients, size_t count,
                                        struct arena *arena, struct curve_error *error)
{
    while (count > 1 && coefficients[count - 1] == 0)
        count--;
    if (count < 2) {
        curve_refuse(error, 0,
                     CONSTANT_CURVE "; give the constant, then the factor of the raw value");
        return NULL;
    }
    struct curve *curve = arena_alloc(arena, 1, sizeof *curve);
    *curve = (struct curve){.coefficients = coefficients,
                            .count = count,
                            .hash = hash_bytes(hash_text(HASH_START, "polynomial"), coefficients,
                                               count * sizeof *coefficients)};
    return curve;
}

/* Points out of order are not sorted, since a mistyped number looks just so. */
static bool check_points(const struct curve_point *points, const unsigned *lines, size_t count,
                         struct curve_error *error)
{
    if (count < 2)
        return curve_refuse(error, 0,
                            "it has %s point; give at least two, each a raw value and "
                            "then what it stands for",
                            count ? "only one" : "no");
    bool rising = points[count - 1].raw > points[0].raw, varies = false;
    for (size_t i = 1; i < count; i++) {
        double raw = points[i].raw, before = points[i - 1].raw;
        unsigned line = lines ? lines[i] : 0;
        if (raw == before)
            return curve_refuse(error, line, "the raw value %.10g comes twice; keep one", raw);
        if ((raw > before) != rising)
            return curve_refuse(
                error, line,
                "the raw value %.10g after %.10g is out of order; correct it, or sort "
                "the points so that they rise or fall throughout",
                raw, before);
        varies |= points[i].value != points[0].value;
    }
    return varies || curve_refuse(error, 0, CONSTANT_CURVE "; correct its values");
}

const struct curve *curve_of_points(const struct curve_point *points, const unsigned *lines,
                                    size_t count, struct arena *arena, struct curve_error *error)
{
    if (!check_points(points, lines, count, error))
        return NULL;
    struct curve_point *sorted = arena_alloc(arena, count, sizeof *sorted);
    for (size_t i = 0; i < count; i++)
        sorted[i] = points[points[0].raw < points[1].raw ? i : count - 1 - i];
    struct curve *curve = arena_alloc(arena, 1, sizeof *curve);
    *curve = (struct curve){.points = sorted,
                            .count = count,
                            .hash = hash_bytes(HASH_START, sorted, count * sizeof *sorted)};
    return curve;
}

static double interpolate(const struct curve *curve, double raw)
{
    const struct curve_point *low = curve->points, *high = low + curve->count - 1;
    if (!(raw >= low->raw && raw <= high->raw))
        return NAN;
    while (high - low > 1) {
        const struct curve_point *middle = low + (high - low) / 2;
        *(raw < middle->raw ? &high : &low) = middle;
    }
    double share = (raw - low->raw) / (high->raw - low->raw);
    return (1 - share) * low->value + share * high->value;
}

double curve_apply(const struct curve *curve, double raw)
{
    if (curve->points)
        return interpolate(curve, raw);
    double value = 0;
    for (size_t i = curve->count; i-- > 0;)
        value = value * raw + curve->coefficients[i];
    return value;
}
