/* The operations of formulas and their evaluation, then a parser by precedence climbing. */
#include "gateway/channels/formula.h"

#include <ctype.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/keys.h"
#include "proto/bytes.h"

enum { FORMULA_STACK = 128, MAX_PROGRAM = 4096, MAX_NESTING = 100, MAX_PATTERNS_IN_MEAN = 64 };

/* A word of a program is the index of an operation, or else of a value to put on the stack. */
enum {
    NEGATE,
    CHOOSE,
    ADD,
    DIVIDE,
    FIRST_NAMED,
    FIRST_INPUT = 256,
    FIRST_SUMMARY = FIRST_INPUT + FORMULA_MAX_INPUTS,
    FIRST_CONSTANT = FIRST_SUMMARY + FORMULA_MAX_INPUTS * SUMMARY_PARTS
};

/* The higher, the tighter an operator binds. */
enum precedence { OF_FUNCTION, OF_OR, OF_AND, OF_COMPARISON, OF_SUM, OF_PRODUCT, OF_POWER };

/* It takes its operands off the stack, and puts one value back. */
struct formula_operation {
    const char *name; /* NULL ends the table, in which no operator is the start of a later one */
    enum precedence precedence;
    unsigned operands;
    bool takes_more;  /* than two, by being applied again */
    unsigned summary; /* what such a function takes from a pattern */
    enum formula_ambiguity ambiguity;
    /* One of these. The third is for those to which a NaN in a later operand need not matter. */
    double (*unary)(double);
    double (*binary)(double, double);
    double (*choice)(const double *operands);
};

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

static double atan2_xy(double x, double y)
{
    return atan2(y, x);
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

static const struct formula_operation operations[] = {
    [NEGATE] = {"-", .operands = 1, .unary = negate},
    [CHOOSE] = {"?", .operands = 3, .choice = choose},
    [ADD] = {"+", .operands = 2, .binary = add},
    [DIVIDE] = {"/", .operands = 2, .binary = divide},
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
    {"min", OF_FUNCTION, 2, .binary = fmin, .takes_more = true, .summary = SUMMARY_MIN},
    {"max", OF_FUNCTION, 2, .binary = fmax, .takes_more = true, .summary = SUMMARY_MAX},
    {"mean", OF_FUNCTION, 2, .binary = add, .takes_more = true, .summary = SUMMARY_SUM},
    {"abs", OF_FUNCTION, 1, .unary = fabs},
    {"sign", OF_FUNCTION, 1, .unary = sign},
    {"round", OF_FUNCTION, 1, .unary = round},
    {"sqrt", OF_FUNCTION, 1, .unary = sqrt},
    {"hypot", OF_FUNCTION, 2, .binary = hypot},
    {"exp", OF_FUNCTION, 1, .unary = exp},
    {"log", OF_FUNCTION, 1, .unary = log, .ambiguity = AMBIGUOUS_LOG},
    {"ln", OF_FUNCTION, 1, .unary = log},
    {"log10", OF_FUNCTION, 1, .unary = log10},
    {"sin", OF_FUNCTION, 1, .unary = sin},
    {"cos", OF_FUNCTION, 1, .unary = cos},
    {"tan", OF_FUNCTION, 1, .unary = tan},
    {"asin", OF_FUNCTION, 1, .unary = asin},
    {"acos", OF_FUNCTION, 1, .unary = acos},
    {"atan", OF_FUNCTION, 1, .unary = atan},
    {"atan2", OF_FUNCTION, 2, .binary = atan2, .ambiguity = AMBIGUOUS_ATAN2},
    {"atan2_yx", OF_FUNCTION, 2, .binary = atan2},
    {"atan2_xy", OF_FUNCTION, 2, .binary = atan2_xy},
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

double formula_evaluate(const struct formula *formula, const double *inputs,
                        const struct formula_summary *summaries)
{
    double stack[FORMULA_STACK] = {0}, *top = stack;
    for (uint32_t i = 0; i < formula->length; i++, top++) {
        uint16_t word = formula->program[i];
        if (word >= FIRST_CONSTANT) {
            *top = formula->constants[word - FIRST_CONSTANT];
        } else if (word >= FIRST_SUMMARY) {
            unsigned index = word - FIRST_SUMMARY;
            double part = summaries[index / SUMMARY_PARTS].parts[index % SUMMARY_PARTS];
            *top = isfinite(part) ? part : NAN;
        } else if (word >= FIRST_INPUT) {
            *top = inputs[word - FIRST_INPUT];
        } else {
            top -= operations[word].operands;
            /* An infinity would be lost in a later min, comparison or division. */
            double result = operate(&operations[word], top);
            *top = isfinite(result) ? result : NAN;
        }
    }
    return stack[0];
}

struct parser {
    const char *next;
    char *error; /* the first one; after it `next` is at the end, and parsing runs out */
    unsigned nesting, stack, ambiguities;
    uint16_t length, constant_count;
    uint16_t program[MAX_PROGRAM];
    double constants[MAX_PROGRAM];
    struct formula_inputs inputs;
};

static void parse_choice(struct parser *parser);
static bool parse_operators(struct parser *parser, enum precedence lowest);

static __attribute__((format(printf, 2, 3))) void refuse(struct parser *parser, const char *format,
                                                         ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (!*parser->error)
        vsnprintf(parser->error, FORMULA_ERROR_SIZE, format, arguments);
    va_end(arguments);
    parser->next = "";
}

static void refuse_here(struct parser *parser, const char *wanted)
{
    /* Operators of EPICS calc and of spreadsheets, as what is left of them at the error. */
    static const char *const foreign[][2] = {
        {"=", "== to compare, and no = before a formula"},
        {"#", "!= for 'not equal'"},
        {">", "a value, or != in place of <>"},
        {"!", "x == 0 for 'not x'"},
        {"&", "&& for 'and'; there are no operators on bits"},
        {"|", "|| for 'or'; there are no operators on bits"},
        {"%", "/ 100 for a percentage; there is no remainder"},
        {";", "commas between arguments, and a space before a comment"},
    };
    char rest[32];
    for (size_t i = 0; i < ARRAY_LEN(foreign); i++)
        if (*parser->next == *foreign[i][0])
            wanted = foreign[i][1];
    if (*parser->next)
        refuse(parser, "'%s' cannot stand here; write %s",
               text_format(rest, sizeof rest, "%s", parser->next), wanted);
    else
        refuse(parser, "it ends too soon; add %s", wanted);
}

static bool comes(struct parser *parser, const char *symbol)
{
    while (*parser->next == ' ')
        parser->next++;
    return *parser->next == *symbol && strncmp(parser->next, symbol, strlen(symbol)) == 0;
}

static bool take(struct parser *parser, const char *symbol)
{
    bool found = comes(parser, symbol);
    parser->next += found ? strlen(symbol) : 0;
    return found;
}

static void expect(struct parser *parser, const char *symbol)
{
    char wanted[32];
    if (!take(parser, symbol))
        refuse_here(parser, text_format(wanted, sizeof wanted, "an operator or '%s'", symbol));
}

static void emit(struct parser *parser, ptrdiff_t word)
{
    if (*parser->error)
        return;
    parser->stack += 1 - (word < FIRST_INPUT ? operations[word].operands : 0);
    if (parser->length == MAX_PROGRAM - 1 || parser->stack > FORMULA_STACK)
        refuse(parser, "it is too long; give a part of it a computed channel of its own");
    else
        parser->program[parser->length++] = (uint16_t)word;
}

static void emit_constant(struct parser *parser, double value)
{
    parser->constants[parser->constant_count] = value;
    emit(parser, FIRST_CONSTANT + parser->constant_count++);
}

/* Passes over the name after an opening brace. Returns its index, or FORMULA_MAX_INPUTS. */
static uint16_t note_input(struct formula_inputs *inputs, const char **text)
{
    const char *name = *text + strspn(*text, " ");
    size_t length = strcspn(name, " {}");
    *text = name + length;
    uint16_t i = 0;
    while (i < inputs->count &&
           (inputs->names[i].length != length || memcmp(inputs->names[i].start, name, length) != 0))
        i++;
    if (i == inputs->count && i < FORMULA_MAX_INPUTS) {
        inputs->names[i].start = name;
        inputs->names[inputs->count++].length = length;
    }
    return i;
}

void formula_list_inputs(const struct formula *formula, struct formula_inputs *inputs)
{
    inputs->count = 0;
    for (const char *text = formula->text; (text = strchr(text, '{'));) {
        text++;
        note_input(inputs, &text);
    }
}

bool formula_is_pattern(const char *name, size_t length)
{
    return strcspn(name, "*?[") < length;
}

/* After its opening brace. Returns its index. */
static uint16_t parse_name(struct parser *parser)
{
    uint16_t index = note_input(&parser->inputs, &parser->next);
    if (index == FORMULA_MAX_INPUTS)
        refuse(parser, "it has too many inputs; give a part of it a computed channel of its own");
    else if (!parser->inputs.names[index].length || !take(parser, "}"))
        refuse(parser, "a { needs one name and then its }; write a channel as in {rtd.1}");
    return index;
}

static bool pattern_comes(struct parser *parser)
{
    return comes(parser, "{") && formula_is_pattern(parser->next, strcspn(parser->next, "}"));
}

static void refuse_pattern(struct parser *parser)
{
    refuse(parser, "a pattern stands for many channels, so it must be a whole argument of min, max "
                   "or mean; write it as in max({t*.1}) - 1");
}

/* Emits one part of its summary. Returns the word for its count. */
static uint16_t parse_pattern(struct parser *parser, unsigned part)
{
    take(parser, "{");
    int first = FIRST_SUMMARY + parse_name(parser) * SUMMARY_PARTS;
    if (!comes(parser, ",") && !comes(parser, ")") && *parser->next)
        refuse_pattern(parser);
    emit(parser, first + (int)part);
    return (uint16_t)(first + SUMMARY_COUNT);
}

/* Only where the number of arguments is free could a decimal comma go unnoticed. */
static bool take_comma(struct parser *parser, const struct formula_operation *function)
{
    const char *at = parser->next;
    if (function->takes_more && at[0] == ',' && isdigit((unsigned char)at[-1]) &&
        isdigit((unsigned char)at[1]))
        refuse(parser,
               "'%.3s' may have a decimal comma; write a decimal point, or put a space "
               "after a comma that divides arguments",
               at - 1);
    return take(parser, ",");
}

/* A mean divides its sum by the count of its plain arguments, and of its patterns' channels. */
static void emit_division(struct parser *parser, unsigned plain, const uint16_t *counts,
                          unsigned patterns)
{
    if (patterns > MAX_PATTERNS_IN_MEAN)
        refuse(parser, "mean takes at most %d patterns; use wider ones", MAX_PATTERNS_IN_MEAN);
    if (*parser->error)
        return;
    emit_constant(parser, plain);
    for (unsigned i = 0; i < patterns; i++) {
        emit(parser, counts[i]);
        emit(parser, ADD);
    }
    emit(parser, DIVIDE);
}

static void parse_arguments(struct parser *parser, const struct formula_operation *function)
{
    unsigned wanted = function->operands, count = 0, patterns = 0;
    uint16_t counts[MAX_PATTERNS_IN_MEAN];
    if (!take(parser, "("))
        refuse(parser, "%s needs brackets; write %s(...)", function->name, function->name);
    do {
        if (function->takes_more && pattern_comes(parser))
            counts[patterns++ % MAX_PATTERNS_IN_MEAN] = parse_pattern(parser, function->summary);
        else
            parse_choice(parser);
        if (++count > wanted && !function->takes_more)
            break;
        if (count >= wanted)
            emit(parser, function - operations);
    } while (take_comma(parser, function));
    if ((count < wanted && !patterns) || (count > wanted && !function->takes_more))
        refuse(parser, "%s takes %s%s; divide arguments by commas, and write decimal points",
               function->name, wanted == 1 ? "one argument" : "two arguments",
               function->takes_more ? " or more, or a pattern" : "");
    if (function->takes_more && function->summary == SUMMARY_SUM)
        emit_division(parser, count - patterns, counts, patterns);
    expect(parser, ")");
}

static void refuse_word(struct parser *parser, int length)
{
    char names[180] = " pi";
    for (const struct formula_operation *function = operations; function->name; function++)
        if (isalpha(*function->name))
            text_append(names, sizeof names, " %s", function->name);
    refuse(parser, "'%.*s' is not known; put a channel in braces, as in {rtd.1}, or use one of%s",
           length > 40 ? 40 : length, parser->next, names);
}

static void parse_word(struct parser *parser)
{
    size_t length = 0;
    while (isalnum((unsigned char)parser->next[length]) || parser->next[length] == '_' ||
           parser->next[length] == '.')
        length++;
    const struct formula_operation *function = operations;
    while (function->name &&
           (strncasecmp(function->name, parser->next, length) != 0 || function->name[length]))
        function++;
    bool is_pi = length == 2 && strncasecmp(parser->next, "pi", length) == 0;
    if (!function->name && !is_pi) {
        refuse_word(parser, (int)length);
        return;
    }
    parser->next += length;
    parser->ambiguities |= function->ambiguity;
    if (is_pi)
        emit_constant(parser, M_PI);
    else
        parse_arguments(parser, function);
}

static void parse_number(struct parser *parser)
{
    double value;
    const char *rest = scan_real(parser->next, &value);
    if (!rest) {
        refuse_here(parser, "a number, a {channel} or a function");
        return;
    }
    parser->next = rest;
    emit_constant(parser, value);
}

/* A sign binds more loosely than a power, so -2^2 is -4. True if a sign has taken in a power. */
static bool parse_operand(struct parser *parser)
{
    bool has_power = false;
    if (take(parser, "-")) {
        has_power = parse_operators(parser, OF_POWER);
        parser->ambiguities |= has_power ? AMBIGUOUS_SIGN : 0;
        emit(parser, NEGATE);
    } else if (take(parser, "+")) {
        has_power = parse_operators(parser, OF_POWER);
    } else if (take(parser, "(")) {
        parse_choice(parser);
        expect(parser, ")");
    } else if (pattern_comes(parser)) {
        refuse_pattern(parser);
    } else if (take(parser, "{")) {
        emit(parser, FIRST_INPUT + parse_name(parser));
    } else if (isalpha((unsigned char)*parser->next) || *parser->next == '_') {
        parse_word(parser);
    } else {
        parse_number(parser);
    }
    return has_power;
}

static const struct formula_operation *next_operator(struct parser *parser)
{
    for (const struct formula_operation *infix = operations + FIRST_NAMED; infix->precedence;
         infix++)
        if (comes(parser, infix->name))
            return infix;
    return NULL;
}

/* An operand, and the operators after it that bind at least as tightly as `lowest`. True if
 * it has a power outside brackets. */
static bool parse_operators(struct parser *parser, enum precedence lowest)
{
    if (++parser->nesting > MAX_NESTING)
        refuse(parser, "it nests too deeply; give a part of it a computed channel of its own");
    bool has_power = parse_operand(parser), compared = false;
    for (const struct formula_operation *infix;
         (infix = next_operator(parser)) && infix->precedence >= lowest;) {
        take(parser, infix->name);
        if (compared && infix->precedence == OF_COMPARISON)
            refuse(parser, "comparisons cannot be chained; join them, as in 1 < {a} && {a} < 2");
        compared = infix->precedence == OF_COMPARISON;
        /* Powers group from the right, and all others from the left. */
        bool is_power = infix->precedence == OF_POWER;
        if (parse_operators(parser, is_power ? OF_POWER : infix->precedence + 1) && is_power)
            parser->ambiguities |= AMBIGUOUS_POWERS;
        has_power |= is_power;
        emit(parser, infix - operations);
    }
    parser->nesting--;
    return has_power;
}

static void parse_choice(struct parser *parser)
{
    parse_operators(parser, OF_OR);
    if (!take(parser, "?"))
        return;
    parser->nesting++;
    parse_choice(parser);
    expect(parser, ":");
    parse_choice(parser);
    emit(parser, CHOOSE);
    parser->nesting--;
}

static const struct formula *keep(const struct parser *parser, const char *text,
                                  struct arena *arena)
{
    size_t constants = parser->constant_count * sizeof(double);
    struct formula *formula = arena_alloc(arena, 1, sizeof *formula + constants);
    uint16_t *program = arena_alloc(arena, parser->length, sizeof *program);
    *formula =
        (struct formula){text, program, parser->length, parser->inputs.count, parser->ambiguities};
    memcpy(formula->constants, parser->constants, constants);
    memcpy(program, parser->program, parser->length * sizeof *program);
    return formula;
}

const struct formula *formula_parse(const char *text, struct arena *arena,
                                    char error[FORMULA_ERROR_SIZE])
{
    /* Its arrays are left as they are: clearing them would cost more than the parsing. */
    struct parser parser;
    memset(&parser, 0, offsetof(struct parser, program));
    parser.next = text;
    parser.inputs.count = 0;
    parser.error = error;
    *error = '\0';
    parse_choice(&parser);
    if (comes(&parser, ","))
        refuse(&parser, "it has a comma outside a function; write a decimal point, as in 1.5");
    else if (*parser.next)
        refuse_here(&parser, "an operator such as + or *");
    else if (!parser.inputs.count)
        refuse(&parser,
               "it uses no channel, and so would be good for ever; name one, as in {rtd.1}");
    return *error ? NULL : keep(&parser, text, arena);
}

const char *formula_ambiguity_text(enum formula_ambiguity ambiguity)
{
    switch (ambiguity) {
    case AMBIGUOUS_LOG:
        return "log is the natural logarithm here, but has base 10 in EPICS calc and in "
               "spreadsheets; write ln or log10";
    case AMBIGUOUS_SIGN:
        return "-a^b is -(a^b) here, but (-a)^b in EPICS calc and in spreadsheets; write the "
               "brackets that you mean";
    case AMBIGUOUS_POWERS:
        return "a^b^c is a^(b^c) here, but (a^b)^c in EPICS calc and in spreadsheets; write the "
               "brackets that you mean";
    case AMBIGUOUS_ATAN2:
        return "atan2 takes y first here, but x first in EPICS calc and in spreadsheets; write "
               "atan2_yx(y, x) or atan2_xy(x, y)";
    default:
        return "# starts a comment here, but is 'not equal' in EPICS calc; write != to compare, "
               "or start the comment with ;";
    }
}

static bool is_calc_word(const char *word, size_t length)
{
    static const char *const words[] = {"pi", "d2r", "r2d", "and", "or", "xor", "not"};
    for (size_t i = 0; i < ARRAY_LEN(words); i++)
        if (length == strlen(words[i]) && strncasecmp(word, words[i], length) == 0)
            return true;
    return word[length + strspn(word + length, " ")] == '(';
}

/* It need not parse, since it may use more of calc than we have. It must have a value, and no word
 * but a function's or one of calc's own. */
bool formula_may_continue(const char *comment)
{
    bool has_value = false;
    while (*comment && *comment != ';' && !(has_value && *comment == '#')) {
        double number;
        const char *after_number = scan_real(comment, &number);
        size_t length = 0;
        while (isalnum((unsigned char)comment[length]) || comment[length] == '_')
            length++;
        if (after_number || *comment == '{') {
            has_value = true;
            comment = after_number ? after_number : comment + strcspn(comment, "}");
        } else if (length && !is_calc_word(comment, length)) {
            return false;
        } else {
            has_value |= length == 2 && strncasecmp(comment, "pi", length) == 0;
            comment += MAX(length, 1);
        }
    }
    return has_value;
}
