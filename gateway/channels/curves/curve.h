/* Calibration curves: a polynomial, or a table with straight lines between its points. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "gateway/base/alloc.h"

enum { CURVE_ERROR_SIZE = 240 };

struct curve_point {
    double raw, value;
};

struct curve {
    const double *coefficients;       /* the constant first; NULL for a table */
    const struct curve_point *points; /* by rising raw value */
    size_t count;
    uint64_t hash;
};

struct curve_error {
    unsigned line;               /* in a file; 0 if no one line is at fault */
    char text[CURVE_ERROR_SIZE]; /* cause; remedy */
};

/* Each returns a curve in `arena`, or NULL with an error. */

/* Keeps `coefficients`. */
const struct curve *curve_of_polynomial(const double *coefficients, size_t count,
                                        struct arena *arena, struct curve_error *error);

/* The raw values may rise or fall. `lines` has the line of each point, or is NULL. */
const struct curve *curve_of_points(const struct curve_point *points, const unsigned *lines,
                                    size_t count, struct arena *arena, struct curve_error *error);

/* From two columns, as spreadsheets save them. With a curve, an error that has a line is a warning.
 */
const struct curve *curve_of_csv(const char *bytes, size_t length, struct arena *arena,
                                 struct curve_error *error);

/* NaN outside a table. */
double curve_apply(const struct curve *curve, double raw);

/* Fills in the error, and returns false. */
bool curve_refuse(struct curve_error *error, unsigned line, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
