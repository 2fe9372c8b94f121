/* Formulas such as `{rtd.1} - {rtd.2}`, compiled to a short program for a stack.
 *
 * This is not muparser, which for 10,000 formulas takes 60 MB and 0.3 s, and reads `1,5` as 5. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "gateway/base/alloc.h"

enum { FORMULA_MAX_INPUTS = 1024, FORMULA_ERROR_SIZE = 300 };

struct formula {
    const char *text;
    const uint16_t *program;
    uint16_t length, input_count;
    double constants[];
};

/* Keeps `text`. Returns NULL for a bad one, with the cause and remedy in `error`. */
const struct formula *formula_parse(const char *text, struct arena *arena,
                                    char error[FORMULA_ERROR_SIZE]);

/* The names in a formula's text, each once, in the order in which they first appear. */
struct formula_inputs {
    struct {
        const char *start;
        size_t length;
    } names[FORMULA_MAX_INPUTS];
    uint16_t count;
};

void formula_list_inputs(const struct formula *formula, struct formula_inputs *inputs);

/* `inputs` has a value for each name. A NaN on the way is not lost in a comparison, `min` or `max`;
 * only a branch that a condition leaves out does not count. */
double formula_evaluate(const struct formula *formula, const double *inputs);
