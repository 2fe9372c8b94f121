#include "gateway/channels/curve.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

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
                            "then what it stands for, as numbers without units",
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

static void find_ranges(struct curve *table)
{
    table->low = table->high = table->points[0];
    table->high.raw = table->points[table->count - 1].raw;
    for (size_t i = 1; i < table->count; i++) {
        table->low.value = fmin(table->low.value, table->points[i].value);
        table->high.value = fmax(table->high.value, table->points[i].value);
    }
    struct curve_point *ends[] = {&table->low, &table->high};
    for (size_t i = 0; i < 2; i++) {
        ends[i]->raw = table->log_raw ? pow(10, ends[i]->raw) : ends[i]->raw;
        ends[i]->value = table->log_value ? pow(10, ends[i]->value) : ends[i]->value;
    }
}

const struct curve *curve_of_table(struct curve table, const unsigned *lines, struct arena *arena,
                                   struct curve_error *error)
{
    const struct curve_point *points = table.points;
    if (!check_points(points, lines, table.count, error))
        return NULL;
    struct curve_point *sorted = arena_alloc(arena, table.count, sizeof *sorted);
    for (size_t i = 0; i < table.count; i++)
        sorted[i] = points[points[0].raw < points[1].raw ? i : table.count - 1 - i];
    table.points = sorted;
    table.hash = hash_bytes(HASH_START, sorted, table.count * sizeof *sorted);
    if (table.log_raw)
        table.hash = hash_text(table.hash, table.log_value ? "log log" : "log");
    for (size_t i = 0; i < 2 && table.headings[i]; i++)
        table.headings[i] = arena_printf(arena, "%s", table.headings[i]);
    find_ranges(&table);
    return memcpy(arena_alloc(arena, 1, sizeof table), &table, sizeof table);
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
    if (curve->points) {
        double value = interpolate(curve, curve->log_raw ? log10(raw) : raw);
        return curve->log_value ? pow(10, value) : value;
    }
    double value = 0;
    for (size_t i = curve->count; i-- > 0;)
        value = value * raw + curve->coefficients[i];
    return value;
}
