#include "gateway/channels/formulas/program.h"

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

static double truth(double value)
{
    return isnan(value) ? value : value != 0;
}

static double both(const double *operands)
{
    return operands[0] != 0 ? truth(operands[1]) : 0;
}

static double either(const double *operands)
{
    return operands[0] != 0 ? 1 : truth(operands[1]);
}

static double choose(const double *operands)
{
    return operands[operands[0] != 0 ? 1 : 2];
}

const struct formula_operation formula_operations[] = {
    [NEGATE] = {"-", .operands = 1, .unary = negate},
    [CHOOSE] = {"?", .operands = 3, .choice = choose},
    [FIRST_NAMED] = {"||", OF_OR, 2, .choice = either},
    {"&&", OF_AND, 2, .choice = both},
    {"==", OF_COMPARISON, 2, .binary = equal},
    {"!=", OF_COMPARISON, 2, .binary = unequal},
    {"<=", OF_COMPARISON, 2, .binary = at_most},
    {">=", OF_COMPARISON, 2, .binary = at_least},
    {"<", OF_COMPARISON, 2, .binary = less},
    {">", OF_COMPARISON, 2, .binary = greater},
    {"+", OF_SUM, 2, .binary = add},
    {"-", OF_SUM, 2, .binary = subtract},
    {"**", OF_POWER, 2, .binary = pow},
    {"^", OF_POWER, 2, .binary = pow},
    {"*", OF_PRODUCT, 2, .binary = multiply},
    {"/", OF_PRODUCT, 2, .binary = divide},
    {"min", OF_FUNCTION, 2, .binary = fmin, .takes_more = true},
    {"max", OF_FUNCTION, 2, .binary = fmax, .takes_more = true},
    {"abs", OF_FUNCTION, 1, .unary = fabs},
    {"sign", OF_FUNCTION, 1, .unary = sign},
    {"round", OF_FUNCTION, 1, .unary = round},
    {"sqrt", OF_FUNCTION, 1, .unary = sqrt},
    {"hypot", OF_FUNCTION, 2, .binary = hypot},
    {"exp", OF_FUNCTION, 1, .unary = exp},
    {"log", OF_FUNCTION, 1, .unary = log},
    {"ln", OF_FUNCTION, 1, .unary = log},
    {"log10", OF_FUNCTION, 1, .unary = log10},
    {"sin", OF_FUNCTION, 1, .unary = sin},
    {"cos", OF_FUNCTION, 1, .unary = cos},
    {"tan", OF_FUNCTION, 1, .unary = tan},
    {"asin", OF_FUNCTION, 1, .unary = asin},
    {"acos", OF_FUNCTION, 1, .unary = acos},
    {"atan", OF_FUNCTION, 1, .unary = atan},
    {"atan2", OF_FUNCTION, 2, .binary = atan2},
    {"sinh", OF_FUNCTION, 1, .unary = sinh},
    {"cosh", OF_FUNCTION, 1, .unary = cosh},
    {"tanh", OF_FUNCTION, 1, .unary = tanh},
    {0},
};

static double operate(const struct formula_operation *operation, const double *operands)
{
    if (isnan(operands[0]))
        return NAN;
    if (operation->binary)
        return isnan(operands[1]) ? NAN : operation->binary(operands[0], operands[1]);
    return operation->unary ? operation->unary(operands[0]) : operation->choice(operands);
}

double formula_evaluate(const struct formula *formula, const double *inputs)
{
    double stack[FORMULA_STACK] = {0}, *top = stack;
    for (uint32_t i = 0; i < formula->length; i++, top++) {
        uint16_t word = formula->program[i];
        if (word >= FIRST_CONSTANT) {
            *top = formula->constants[word - FIRST_CONSTANT];
        } else if (word >= FIRST_INPUT) {
            *top = inputs[word - FIRST_INPUT];
        } else {
            top -= formula_operations[word].operands;
            *top = operate(&formula_operations[word], top);
        }
    }
    return stack[0];
}
