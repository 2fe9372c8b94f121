/* Formulas, and the computed channels that they give. */
#include <math.h>

#include "gateway/base/text.h"
#include "gateway/channels/formula.h"
#include "proto/bytes.h"
#include "tests/unit/table.h"

#define OTHER "[instrument more]\ntype = thermometer\ndriver = d\nsocket = 5\nelements = 1 2\n"
#define COMPUTED(name, formula) "[computed " name "]\nformula = " formula "\n"

static void each_formula_has_its_value(void **state)
{
    static const double inputs[] = {3, 4};
    static const struct {
        const char *text;
        double value;
    } cases[] = {
        {"{a} - {b} - 1", -2},
        {"{a} + {b} * 2", 11},
        {"({a}+{ b })*2", 14},
        {"{a} / {b} / 2", 0.375},
        {"-{a}^2", -9},
        {"2^{a}^2", 512},
        {"2 ** -{a} * 8", 1},
        {"{a}*-{b}", -12},
        {"{a}--{b}", 7},
        {"{a} * {a} + 1e-1 + .5", 9.6},
        {"sqrt({a}^2 + {b}^2)", 5},
        {"HYPOT({a},{b})", 5},
        {"min({a}, {b}, 2)", 2},
        {"max(0,{a})", 3},
        {"mean({a}, {b}, 2 * mean(3, 5))", 5},
        {"mean({a}, 1 / 0)", NAN},
        {"abs(1 - {a})", 2},
        {"log(exp({a}))", 3},
        {"log10({a} + 97)", 2},
        {"sin(pi / {a} / 2)", 0.5},
        {"cos(pi / {a})", 0.5},
        {"tan(atan({a}))", 3},
        {"atan2({a}, 0) * 2 / pi", 1},
        {"asin({a} / 6) * 6 / pi", 1},
        {"acos({a} / 6) * 3 / pi", 1},
        {"{a} < {b}", 1},
        {"{a} >= {b}", 0},
        {"{a} + 1 == {b}", 1},
        {"{a} != 3 || {b} <= 4 && 5 > 4", 1},
        {"{a} > 5 ? 1 : {a} > 2 ? 2 : 3", 2},
        {"{a} < 0 ? sqrt(-{a}) : 7", 7},
        {"{a} < 0 && sqrt(-{a}) > 1", 0},
        {"sqrt(-{a}) > 1", NAN},
        {"min(1, sqrt(-{a}))", NAN},
        {"sqrt(-{a}) ^ 0", NAN},
        {"log(-{a}) ? 1 : 2", NAN},
        {"sign(asin({a}))", NAN},
        {"atan2_yx({a}, 0) * 2 / pi", 1},
        {"atan2_xy(0, {a}) * 2 / pi", 1},
        {"min(100, {a} / 0)", NAN},
        {"{a} / 0 > 5", NAN},
        {"1 / ({a} / 0)", NAN},
        {"exp(ln({a} - 3))", NAN},
        {"atan({a} * 1e308)", NAN},
        {"tanh(exp({a} * 1000))", NAN},
        {"{a} / 0 ? 1 : 2", NAN},
        {"{a} / 0 || 1", NAN},
        {"1 && {a} / 0", NAN},
        {"{a} > 0 || {a} / 0", 1},
        {"{a} == 3 ? 7 : 1 / ({a} - 3)", 7},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char error[FORMULA_ERROR_SIZE];
        const struct formula *formula = formula_parse(cases[i].text, &arena, error);
        double value = formula ? formula_evaluate(formula, inputs, NULL) : 0;
        if (!formula ||
            !(fabs(value - cases[i].value) < 1e-12 || (isnan(value) && isnan(cases[i].value))))
            fail_msg("%s gave %g %s", cases[i].text, value, error);
    }
    arena_free(&arena);
}

static void forms_that_mean_something_else_elsewhere_are_noted(void **state)
{
    static const struct {
        const char *text;
        unsigned ambiguities;
    } cases[] = {
        {"LOG({a})", AMBIGUOUS_LOG},
        {"-{a}^2", AMBIGUOUS_SIGN},
        {"1 + 2 * -sin({a}) ** 2", AMBIGUOUS_SIGN},
        {"exp(-({a} - 1)^2)", AMBIGUOUS_SIGN},
        {"2^{a}^2", AMBIGUOUS_POWERS},
        {"2^+{a}^2", AMBIGUOUS_POWERS},
        {"2^-{a}^2", AMBIGUOUS_POWERS | AMBIGUOUS_SIGN},
        {"atan2({a}, 1)", AMBIGUOUS_ATAN2},
        {"ln({a}) + log10({a}) + atan2_yx({a}, 1) + atan2_xy({a}, 1)", 0},
        {"-({a}^2) + (-{a})^2 - {a}^2 + 2^-{a} + -{a} * 2^2", 0},
        {"(2^{a})^2 + 2^({a}^2) + 2^2 * 3^2 + 2^abs({a}^2)", 0},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char error[FORMULA_ERROR_SIZE];
        const struct formula *formula = formula_parse(cases[i].text, &arena, error);
        if (!formula || formula->ambiguities != cases[i].ambiguities)
            fail_msg("%s %s", cases[i].text, error);
    }
    arena_free(&arena);
}

static void a_comment_is_told_from_the_rest_of_a_formula(void **state)
{
    static const char *const formulas[] = {
        " 3 ? 10 : 20", "{b}", " -1e3 ; words", " PI", " 0) ? ceil({b}) : 0 # words", " 1 AND {b}"};
    static const char *const comments[] = {
        "", " ----", " K", " 3 sensors", " {a} is the inlet", " rise (K)", " in mm, 0 to 5"};
    for (size_t i = 0; i < ARRAY_LEN(formulas); i++)
        assert_true(formula_may_continue(formulas[i]));
    for (size_t i = 0; i < ARRAY_LEN(comments); i++)
        assert_false(formula_may_continue(comments[i]));
}

static void each_mistake_is_one_error_at_its_line(void **state)
{
    static const char *const cases[][2] = {
        {"{rtd.1} * 1,5", "decimal point"},
        {"min({rtd.1}, 1,5)", "decimal comma"},
        {"sqrt({rtd.1} * 1,5)", "one argument"},
        {"min({rtd.1})", "two arguments or more"},
        {"rtd.1 + 1", "'rtd.1' is not known; put a channel in braces"},
        {"sqr({rtd.1})", "sqrt"},
        {"{rtd.1} = 3", "'= 3' cannot stand here"},
        {"{rtd.1}#3", "write != for"},
        {"{rtd.1} <> 3", "!= in place of <>"},
        {"{rtd.1} % 2", "no remainder"},
        {"{rtd.1} & 1", "&& for"},
        {"{rtd.1} | 1", "|| for"},
        {"!{rtd.1}", "x == 0"},
        {"round({rtd.1}, 2)", "one argument"},
        {"({rtd.1}", "add an operator or ')'"},
        {"{rtd.1} +", "ends too soon"},
        {"2 {rtd.1}", "an operator"},
        {"{rtd.1", "its }"},
        {"1 < {rtd.1} < 2", "chained"},
        {"1 + 2", "uses no channel"},
        {"abs {rtd.1}", "brackets"},
        {"{rtd.1} * 0x10", "a number"},
        {"mean({rtd.1})", "two arguments or more, or a pattern"},
        {"{rtd.*}", "whole argument of min, max or mean"},
        {"max({rtd.*} - 1)", "whole argument"},
        {"max(-{rtd.*}, 1)", "whole argument"},
        {"abs({rtd.*})", "whole argument"},
        {"max({rtd.*}", "add an operator or ')'"},
        {"max({t*.1})", "no other channel matches t*.1"},
        {"max({x*})", "no other channel matches x*"},
        {"max({*})", "ring, as x uses y, which uses x"},
        {"{rtd.9}", "no channel rtd.9"},
        {"{rtd}", "as in {rtd.1}"},
        {"{x} + 1", "ring, as x uses x"},
    };
    char text[4096];
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        expect_error_at(text_format(text, sizeof text,
                                    DRIVER RTD COMPUTED("x", "%s") COMPUTED("y", "{x}"),
                                    cases[i][0]),
                        9, cases[i][1]);
    expect_error_at(DRIVER RTD COMPUTED("user", "{a}") COMPUTED("a", "{rtd.1} + {b}")
                        COMPUTED("b", "{c}") COMPUTED("c", "{a}"),
                    11, "a uses b, which uses c, which uses a");
    expect_error_at(DRIVER RTD COMPUTED("rtd.2", "{rtd.1}"), 8, "two channels named rtd.2");
    text_format(text, sizeof text, DRIVER RTD "[computed x]\nformula = ");
    memset(text + strlen(text), '(', sizeof text - strlen(text) - 1);
    text[sizeof text - 1] = '\0';
    expect_error_at(text, 9, "nests too deeply");
}

static void any_text_is_refused_or_gives_a_program_that_runs(void **state)
{
    static const char *const words[] = {"{a}", "{b}", "2", "(", ")",  "-",    "+",    "^",
                                        ", ",  "?",   ":", "<", "&&", "min(", "abs(", "pi"};
    unsigned taken = 0;
    for (uint32_t seed = 9, i = 0; i < 30000; i++) {
        char text[80] = "", error[FORMULA_ERROR_SIZE];
        for (uint32_t count = next_random(&seed) % 9; count--;)
            text_append(text, sizeof text, "%s", words[next_random(&seed) % ARRAY_LEN(words)]);
        struct arena arena = {0};
        const struct formula *formula = formula_parse(text, &arena, error);
        assert_true(!formula == (*error != '\0'));
        taken += formula && !isnan(formula_evaluate(formula, (const double[]){1, 2}, NULL));
        arena_free(&arena);
    }
    assert_true(taken > 300);
}

static void note_mixture(void *context)
{
    struct table_bench *bench = context;
    assert_near(table_read(bench, "zero")->value, 0, 0);
}

static void formulas_use_each_other_in_any_order_and_never_mix_readings(void **state)
{
    struct table_bench bench =
        table_open(DRIVER COMPUTED("zero", "{twice} - {rtd.1} - {rtd.2}")
                       RTD COMPUTED("twice", "2 * {once}") COMPUTED("once", "{rtd.2}") OTHER);
    assert_int_equal(config_find_channel(bench.config, "twice")->number, 3);
    assert_int_equal(config_find_instrument(bench.config, "more")->number, 1);
    struct feed *feed = feed_new(
        bench.table,
        &(struct feed_options){.wants = FEED_READING, .wake = note_mixture, .context = &bench});
    for (int i = 1; i <= 3; i++)
        table_publish(&bench, "rtd", i, i, 0);
    assert_int_equal(table_read(&bench, "zero")->readings, 3);
    assert_near(table_read(&bench, "twice")->value, 6, 0);
    feed_free(feed);
    table_close(&bench);
}

static void a_formula_is_never_more_trustworthy_than_its_inputs(void **state)
{
    struct table_bench bench = table_open(
        DRIVER RTD "max_age = 10s\nhold_last = yes\n" OTHER
                   "max_age = 1min\n" COMPUTED("x", "1 / ({more.1} - {rtd.1})") COMPUTED("y", "{x}")
                       COMPUTED("young", "{more.1}") "max_age = 3s\n");
    table_publish(&bench, "rtd", 20, 0, 5 * SECOND);
    assert_int_equal(table_read(&bench, "y")->status, 0x32);
    table_publish(&bench, "more", 22, 0, SECOND);
    const struct channel *y = table_read(&bench, "y");
    assert_near(y->value, 0.5, 0);
    assert_true(y->unix_time == clock_unix() - SECOND && channel_age(y, clock_now()) == 5 * SECOND);
    assert_true(y->expires == clock_now() + 5 * SECOND);

    clock_advance(2 * SECOND);
    assert_int_equal(table_read(&bench, "young")->status, 0x33);
    assert_int_equal(y->status, STATUS_ALL_WELL);
    clock_advance(4 * SECOND);
    assert_true(isnan(table_read(&bench, "y")->value) && y->status == 0x33);
    assert_true(y->updated == clock_unix() - SECOND);
    channels_mark(bench.table, table_source(&bench, "more"), QUALITY_LINK_DOWN);
    assert_int_equal(y->status, 0x34);
    assert_string_equal(channels_cause(bench.table, y->config->source), "its input x is link-down");

    table_publish(&bench, "rtd", 20, 0, 0);
    table_publish(&bench, "more", 20, 0, 0);
    assert_int_equal(y->status, 0x36);
    table_close(&bench);
}

static void a_reload_works_formulas_out_anew(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD COMPUTED("x", "{rtd.1}")
                                              COMPUTED("y", "{rtd.2}") COMPUTED("same", "{rtd.1}"));
    table_publish(&bench, "rtd", 20, 21, 0);
    struct channel same = *table_read(&bench, "same");
    table_reload(&bench, DRIVER RTD COMPUTED("x", "-{rtd.1}") COMPUTED("y", "{rtd.2}")
                             COMPUTED("same", "{rtd.1}")
                                 COMPUTED("new", "{x} + 1") "[channel rtd.2]\nscale = 2\n");
    assert_near(table_read(&bench, "new")->value, -19, 0);
    assert_int_equal(table_read(&bench, "y")->status, 0x32);
    assert_true(table_read(&bench, "same")->updated == same.updated);
    assert_true(table_read(&bench, "same")->expires == same.expires);
    clock_advance(60 * SECOND);
    assert_int_equal(table_read(&bench, "same")->status, 0x33);
    table_close(&bench);
}

#define OVER_PATTERNS                                      \
    COMPUTED("x.1", "max({*.1})")                          \
    COMPUTED("spread", "max({[rm]*}) - min({[rm]*}, 100)") \
    COMPUTED("centre", "mean({rtd.?}, 50, {[rm]*.2})")

static void a_pattern_takes_in_the_other_channels_that_it_matches(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD OVER_PATTERNS);
    table_publish(&bench, "rtd", -20, -10, 0);
    assert_near(table_read(&bench, "x.1")->value, -20, 0);
    assert_near(table_read(&bench, "spread")->value, 10, 0);
    assert_near(table_read(&bench, "centre")->value, 10 / 4.0, 0);

    table_reload(&bench, DRIVER RTD OVER_PATTERNS OTHER);
    assert_int_equal(table_read(&bench, "x.1")->status, 0x32);
    table_publish(&bench, "more", 5, -40, 0);
    assert_near(table_read(&bench, "x.1")->value, 5, 0);
    assert_near(table_read(&bench, "spread")->value, 45, 0);
    assert_near(table_read(&bench, "centre")->value, -30 / 5.0, 0);

    channels_mark(bench.table, table_source(&bench, "more"), QUALITY_LINK_DOWN);
    assert_int_equal(table_read(&bench, "centre")->status, 0x34);
    table_reload(&bench, DRIVER RTD OVER_PATTERNS);
    assert_near(table_read(&bench, "x.1")->value, -20, 0);
    table_close(&bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_formula_has_its_value),
        cmocka_unit_test(a_pattern_takes_in_the_other_channels_that_it_matches),
        cmocka_unit_test(forms_that_mean_something_else_elsewhere_are_noted),
        cmocka_unit_test(a_comment_is_told_from_the_rest_of_a_formula),
        cmocka_unit_test(each_mistake_is_one_error_at_its_line),
        cmocka_unit_test(any_text_is_refused_or_gives_a_program_that_runs),
        cmocka_unit_test(formulas_use_each_other_in_any_order_and_never_mix_readings),
        cmocka_unit_test(a_formula_is_never_more_trustworthy_than_its_inputs),
        cmocka_unit_test(a_reload_works_formulas_out_anew),
    };
    return RUN_TESTS(tests);
}
