/* What the parser of formulas writes and the evaluator runs. */
#pragma once

#include "gateway/channels/formulas/formula.h"

enum { FORMULA_STACK = 128, MAX_PROGRAM = 4096 };

/* A word of a program is the index of an operation, or else of a value to put on the stack. */
enum {
    NEGATE,
    CHOOSE,
    FIRST_NAMED,
    FIRST_INPUT = 256,
    FIRST_CONSTANT = FIRST_INPUT + FORMULA_MAX_INPUTS
};

/* The higher, the tighter an operator binds. */
enum precedence { OF_FUNCTION, OF_OR, OF_AND, OF_COMPARISON, OF_SUM, OF_PRODUCT, OF_POWER };

/* It takes its operands off the stack, and puts one value back. */
struct formula_operation {
    const char *name; /* NULL ends the table, in which no operator is the start of a later one */
    enum precedence precedence;
    unsigned operands;
    bool takes_more; /* than two, by being applied again */
    /* One of these. The third is for those to which a NaN in a later operand need not matter. */
    double (*unary)(double);
    double (*binary)(double, double);
    double (*choice)(const double *operands);
};

extern const struct formula_operation formula_operations[];
