/* Formulas such as `{rtd.1} - {rtd.2}`, compiled to a short program for a stack.
 *
 * This is not muparser, which for 10,000 formulas takes 60 MB and 0.3 s, and reads `1,5` as 5. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "gateway/base/alloc.h"

enum { FORMULA_MAX_INPUTS = 1024, FORMULA_ERROR_SIZE = 320 };

/* Forms that mean something else in an EPICS calc record or in a spreadsheet. */
enum formula_ambiguity {
    AMBIGUOUS_LOG = 1 << 0,
    AMBIGUOUS_SIGN = 1 << 1,   /* -a^b */
    AMBIGUOUS_POWERS = 1 << 2, /* a^b^c */
    AMBIGUOUS_ATAN2 = 1 << 3,
    AMBIGUOUS_COMMENT = 1 << 4, /* the parser never sees it; ask formula_may_continue */
};

struct formula {
    const char *text;
    const uint16_t *program;
    uint16_t length, input_count;
    unsigned ambiguities;
    double constants[];
};

/* Keeps `text`. Returns NULL for a bad one, with the cause and remedy in `error`. */
const struct formula *formula_parse(const char *text, struct arena *arena,
                                    char error[FORMULA_ERROR_SIZE]);

/* The cause and remedy of a warning. */
const char *formula_ambiguity_text(enum formula_ambiguity ambiguity);

/* Whether the comment after a formula's # looks like more of the formula, and not like words. */
bool formula_may_continue(const char *comment);

/* The names in a formula's text, each once, in the order in which they first appear. */
struct formula_inputs {
    struct {
        const char *start;
        size_t length;
    } names[FORMULA_MAX_INPUTS];
    uint16_t count;
};

void formula_list_inputs(const struct formula *formula, struct formula_inputs *inputs);

/* A name such as t*.1, which stands for all the channels that it matches. */
bool formula_is_pattern(const char *name, size_t length);

/* What the channels of a pattern come to. */
enum { SUMMARY_MIN, SUMMARY_MAX, SUMMARY_SUM, SUMMARY_COUNT, SUMMARY_PARTS };

struct formula_summary {
    double parts[SUMMARY_PARTS];
};

/* Both arrays are by name: `summaries` for patterns, and `inputs` for the others. The result is NaN
 * if any value on the way is not finite, except in a branch that ?:, && or || leaves out. */
double formula_evaluate(const struct formula *formula, const double *inputs,
                        const struct formula_summary *summaries);
