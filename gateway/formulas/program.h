/* What the parser of formulas writes and the evaluator runs. */
#pragma once

#include "gateway/formulas/formula.h"

enum { FORMULA_STACK = 128 };

enum opcode {
    OP_CONSTANT,
    OP_INPUT,
    OP_UNARY,
    OP_BINARY,
    OP_AND,
    OP_OR,
    OP_CHOOSE, /* condition ? first : second */
};

struct instruction {
    enum opcode opcode;
    union {
        double constant;
        uint32_t input;
        double (*unary)(double);
        double (*binary)(double, double);
    };
};

/* It takes so many values off the stack, and puts one back. */
static inline unsigned operand_count(enum opcode opcode)
{
    static const unsigned counts[] = {
        [OP_UNARY] = 1, [OP_BINARY] = 2, [OP_AND] = 2, [OP_OR] = 2, [OP_CHOOSE] = 3};
    return counts[opcode];
}

/* The higher, the tighter an operator binds. */
enum precedence { OF_OR, OF_AND, OF_COMPARISON, OF_SUM, OF_PRODUCT, OF_POWER };

struct infix {
    const char *symbol; /* NULL ends the table, in which none is the start of a later one */
    enum precedence precedence;
    struct instruction instruction;
};

struct function {
    const char *name;               /* NULL ends the table */
    struct instruction instruction; /* a constant has no arguments */
    bool takes_more;                /* than two */
};

extern const struct infix formula_operators[];
extern const struct function formula_functions[];
extern const struct instruction formula_negation;
