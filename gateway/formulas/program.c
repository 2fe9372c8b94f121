#include "gateway/formulas/program.h"

#include <math.h>

#define DEFINE_OPERATOR(name, symbol)      \
    static double name(double a, double b) \
    {                                      \
        return a symbol b;                 \
    }

DEFINE_OPERATOR(add, +)
DEFINE_OPERATOR(subtract, -)
DEFINE_OPERATOR(multiply, *)
DEFINE_OPERATOR(divide, /)
DEFINE_OPERATOR(equal, ==)
DEFINE_OPERATOR(unequal, !=)
DEFINE_OPERATOR(less, <)
DEFINE_OPERATOR(at_most, <=)
DEFINE_OPERATOR(greater, >)
DEFINE_OPERATOR(at_least, >=)

static double negate(double a)
{
    return 0 - a; /* which never gives -0 */
}

static double sign(double a)
{
    return (a > 0) - (a < 0);
}

// clang-format off
#define UNARY(function) {OP_UNARY, .unary = (function)}
#define BINARY(function) {OP_BINARY, .binary = (function)}
// clang-format on

const struct instruction formula_negation = UNARY(negate);

const struct infix formula_operators[] = {
    {"||", OF_OR, {.opcode = OP_OR}},
    {"&&", OF_AND, {.opcode = OP_AND}},
    {"==", OF_COMPARISON, BINARY(equal)},
    {"!=", OF_COMPARISON, BINARY(unequal)},
    {"<=", OF_COMPARISON, BINARY(at_most)},
    {">=", OF_COMPARISON, BINARY(at_least)},
    {"<", OF_COMPARISON, BINARY(less)},
    {">", OF_COMPARISON, BINARY(greater)},
    {"+", OF_SUM, BINARY(add)},
    {"-", OF_SUM, BINARY(subtract)},
    {"**", OF_POWER, BINARY(pow)},
    {"^", OF_POWER, BINARY(pow)},
    {"*", OF_PRODUCT, BINARY(multiply)},
    {"/", OF_PRODUCT, BINARY(divide)},
    {0},
};

const struct function formula_functions[] = {
    {"min", BINARY(fmin), true},
    {"max", BINARY(fmax), true},
    {"abs", UNARY(fabs), false},
    {"sign", UNARY(sign), false},
    {"round", UNARY(round), false},
    {"sqrt", UNARY(sqrt), false},
    {"hypot", BINARY(hypot), false},
    {"exp", UNARY(exp), false},
    {"log", UNARY(log), false},
    {"ln", UNARY(log), false},
    {"log10", UNARY(log10), false},
    {"sin", UNARY(sin), false},
    {"cos", UNARY(cos), false},
    {"tan", UNARY(tan), false},
    {"asin", UNARY(asin), false},
    {"acos", UNARY(acos), false},
    {"atan", UNARY(atan), false},
    {"atan2", BINARY(atan2), false},
    {"sinh", UNARY(sinh), false},
    {"cosh", UNARY(cosh), false},
    {"tanh", UNARY(tanh), false},
    {"pi", {OP_CONSTANT, .constant = M_PI}, false},
    {0},
};

static double truth(double value)
{
    return isnan(value) ? value : value != 0;
}

/* Its first operand is a number. */
static double operate(const struct instruction *instruction, const double *operands)
{
    switch (instruction->opcode) {
    case OP_UNARY:
        return instruction->unary(operands[0]);
    case OP_BINARY:
        return isnan(operands[1]) ? NAN : instruction->binary(operands[0], operands[1]);
    case OP_AND:
        return operands[0] != 0 ? truth(operands[1]) : 0;
    case OP_OR:
        return operands[0] != 0 ? 1 : truth(operands[1]);
    default:
        return operands[operands[0] != 0 ? 1 : 2];
    }
}

double formula_evaluate(const struct formula *formula, const double *inputs)
{
    double stack[FORMULA_STACK] = {0}, *top = stack;
    for (uint32_t i = 0; i < formula->length; i++, top++) {
        const struct instruction *instruction = &formula->program[i];
        top -= operand_count(instruction->opcode);
        if (instruction->opcode == OP_CONSTANT)
            *top = instruction->constant;
        else if (instruction->opcode == OP_INPUT)
            *top = inputs[instruction->input];
        else if (!isnan(*top))
            *top = operate(instruction, top);
    }
    return stack[0];
}
