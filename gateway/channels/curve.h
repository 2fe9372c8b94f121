/* Calibration curves: a polynomial, or a table with straight lines between its points. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "gateway/base/alloc.h"

enum { CURVE_ERROR_SIZE = 280 };

struct curve_point {
    double raw, value;
};

struct curve {
    const double *coefficients;       /* the constant first; NULL for a table */
    const struct curve_point *points; /* by rising raw value */
    size_t count;
    uint64_t hash;

    /* The rest is for tables. */
    bool log_raw, log_value;      /* the points hold logarithms to base 10 */
    struct curve_point low, high; /* the least and the greatest of each column, never logarithms */
    const char *headings[2];      /* of the raw column and the other; NULL if there are none */
    bool order_is_fixed;          /* by the file's format, so its columns cannot be swapped */
};

struct curve_error {
    unsigned line;               /* in a file; 0 if no one line is at fault */
    char text[CURVE_ERROR_SIZE]; /* cause; remedy */
};

/* The part of a file to read. Zeroed, it is the file's only table and its only two columns. */
struct curve_selection {
    const char *columns[2]; /* the raw one and the other: numbers from 1, or headings */
    const char *name;       /* of an EPICS breakpoint table */
};

/* Each returns a curve in `arena`, or NULL with an error. */

/* Keeps `coefficients`. */
const struct curve *curve_of_polynomial(const double *coefficients, size_t count,
                                        struct arena *arena, struct curve_error *error);

/* `table` has the points, whose raw values may rise or fall, and may have logarithms and headings.
 * `lines` has the line of each point, or is NULL. */
const struct curve *curve_of_table(struct curve table, const unsigned *lines, struct arena *arena,
                                   struct curve_error *error);

/* From columns as spreadsheets save them, a Lake Shore curve, or EPICS breakpoint tables. With a
 * curve, an error that has a line is a warning. */
const struct curve *curve_of_file(const char *bytes, size_t length,
                                  const struct curve_selection *selection, struct arena *arena,
                                  struct curve_error *error);

/* NaN outside a table. */
double curve_apply(const struct curve *curve, double raw);

/* Fills in the error, and returns false. */
bool curve_refuse(struct curve_error *error, unsigned line, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* What a channel gives a table, and expects of it. */
struct curve_use {
    const char *raw_unit, *unit; /* "" if the first is not known, or the second is not set */
    double raw_low, raw_high;    /* that the instrument can give; equal if not known */
    bool is_scaled;              /* so `unit` need not be the table's */
    bool order_is_confirmed;     /* by the user, which outweighs a hint from the ranges */
};

enum curve_fit { CURVE_FITS, CURVE_SWAPPED, CURVE_UNSUITABLE, CURVE_GIVES_OTHER_UNIT };

/* Whether a table suits a channel. If not, `reason` says what speaks against it. */
enum curve_fit curve_check(const struct curve *table, const struct curve_use *use,
                           char reason[CURVE_ERROR_SIZE]);
