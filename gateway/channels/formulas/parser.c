/* From a formula's text to its program, by precedence climbing. */
#include <ctype.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/formulas/program.h"
#include "gateway/config/keys.h"

enum { DEEPEST_NESTING = 100 };

struct parser {
    const char *next;
    char *error; /* the first one; after it `next` is at the end, and parsing runs out */
    unsigned nesting, stack;
    uint16_t length, constant_count;
    uint16_t program[MAX_PROGRAM];
    double constants[MAX_PROGRAM];
    struct formula_inputs inputs;
};

static void parse_choice(struct parser *parser);
static void parse_operators(struct parser *parser, enum precedence lowest);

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
    char rest[32];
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
    parser->stack += 1 - (word < FIRST_INPUT ? formula_operations[word].operands : 0);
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

static void parse_input(struct parser *parser)
{
    uint16_t index = note_input(&parser->inputs, &parser->next);
    if (index == FORMULA_MAX_INPUTS)
        refuse(parser, "it has too many inputs; give a part of it a computed channel of its own");
    else if (!parser->inputs.names[index].length || !take(parser, "}"))
        refuse(parser, "a { needs one name and then its }; write a channel as in {rtd.1}");
    emit(parser, FIRST_INPUT + index);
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

static void parse_arguments(struct parser *parser, const struct formula_operation *function)
{
    unsigned wanted = function->operands, count = 0;
    if (!take(parser, "("))
        refuse(parser, "%s needs brackets; write %s(...)", function->name, function->name);
    do {
        parse_choice(parser);
        if (++count > wanted && !function->takes_more)
            break;
        if (count >= wanted)
            emit(parser, function - formula_operations);
    } while (take_comma(parser, function));
    if (count < wanted || (count > wanted && !function->takes_more))
        refuse(parser, "%s takes %s%s; divide arguments by commas, and write decimal points",
               function->name, wanted == 1 ? "one argument" : "two arguments",
               function->takes_more ? " or more" : "");
    expect(parser, ")");
}

static void refuse_word(struct parser *parser, int length)
{
    char names[160] = " pi";
    for (const struct formula_operation *function = formula_operations; function->name; function++)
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
    const struct formula_operation *function = formula_operations;
    while (function->name &&
           (strncasecmp(function->name, parser->next, length) != 0 || function->name[length]))
        function++;
    bool is_pi = length == 2 && strncasecmp(parser->next, "pi", length) == 0;
    if (!function->name && !is_pi) {
        refuse_word(parser, (int)length);
        return;
    }
    parser->next += length;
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

/* A sign binds more loosely than a power, so -2^2 is -4. */
static void parse_operand(struct parser *parser)
{
    if (take(parser, "-")) {
        parse_operators(parser, OF_POWER);
        emit(parser, NEGATE);
    } else if (take(parser, "+")) {
        parse_operators(parser, OF_POWER);
    } else if (take(parser, "(")) {
        parse_choice(parser);
        expect(parser, ")");
    } else if (take(parser, "{")) {
        parse_input(parser);
    } else if (isalpha((unsigned char)*parser->next) || *parser->next == '_') {
        parse_word(parser);
    } else {
        parse_number(parser);
    }
}

static const struct formula_operation *next_operator(struct parser *parser)
{
    for (const struct formula_operation *infix = formula_operations + FIRST_NAMED;
         infix->precedence; infix++)
        if (comes(parser, infix->name))
            return infix;
    return NULL;
}

/* An operand, and the operators after it that bind at least as tightly as `lowest`. */
static void parse_operators(struct parser *parser, enum precedence lowest)
{
    if (++parser->nesting > DEEPEST_NESTING)
        refuse(parser, "it nests too deeply; give a part of it a computed channel of its own");
    parse_operand(parser);
    bool compared = false;
    for (const struct formula_operation *infix;
         (infix = next_operator(parser)) && infix->precedence >= lowest;) {
        take(parser, infix->name);
        if (compared && infix->precedence == OF_COMPARISON)
            refuse(parser, "comparisons cannot be chained; join them, as in 1 < {a} && {a} < 2");
        compared = infix->precedence == OF_COMPARISON;
        /* Powers group from the right, and all others from the left. */
        parse_operators(parser, infix->precedence == OF_POWER ? OF_POWER : infix->precedence + 1);
        emit(parser, infix - formula_operations);
    }
    parser->nesting--;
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
    *formula = (struct formula){text, program, parser->length, parser->inputs.count};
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
