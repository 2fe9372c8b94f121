/* Calibration curves, and their tables as spreadsheets save them. */
#include <math.h>

#include "gateway/channels/curves/curve.h"
#include "proto/bytes.h"
#include "tests/unit/table.h"

#define BYTES(text) text, sizeof(text) - 1

static void one_table_in_many_spellings(void **state)
{
    static const struct {
        const char *bytes;
        size_t length;
    } files[] = {
        {BYTES("-1.5,10\n0.25,20\n1250,80")},
        {BYTES("\xEF\xBB\xBF-1,5;10\r\n0,25;20\r\n1250;80\r\n;\r\n")},
        {BYTES("Sensor 17, 3 points;;\nSerial;1234\n2026-03-01\nV;\xB0"
               "C\n\n1250;80\n0,25;20\n-1,5;10\n")},
        {BYTES("sep=,\r\"V\",\"mm\"\r\"-1,5\",\"10\"\r\"0,25\",\"20\"\r\"1.250,0\",\"80\"\r")},
        {BYTES("# typed\n  -1.5   10  # cold\n +.25\t 2e1\n1.25E+03 80\n")},
        {BYTES(";-1,5;10;cold\n;0,25;20;\n;1\xC2\xA0"
               "250;80;\n")},
        {BYTES("\xE2\x88\x92"
               "1,5 10\n0,25 20\n1250,0 80\n")},
        {BYTES("-1.500;10.00\n0.250;20.00\n1'250.000;80.00\n")},
        {BYTES("\xFF\xFE-\0"
               "1\0.\0"
               "5\0\t\0"
               "1\0"
               "0\0\r\0\n\0.\0"
               "2\0"
               "5\0\t\0"
               "2\0"
               "0\0\n\0"
               "1\0"
               "2\0"
               "5\0"
               "0\0\t\0"
               "8\0"
               "0\0")},
    };
    const struct curve_point wanted[] = {{-1.5, 10}, {0.25, 20}, {1250, 80}};
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(files); i++) {
        struct curve_error error = {0};
        const struct curve *curve = curve_of_csv(files[i].bytes, files[i].length, &arena, &error);
        if (!curve || curve->count != ARRAY_LEN(wanted))
            fail_msg("file %zu, line %u: %s", i, error.line, error.text);
        else
            assert_memory_equal(curve->points, wanted, sizeof wanted);
    }
    arena_free(&arena);
}

static void a_doubtful_table_names_the_line_and_the_cause(void **state)
{
    static const struct {
        const char *text;
        unsigned line;
        const char *cause;
    } files[] = {
        {"V;mm\n1O;5\n20;6\n30;7\n", 2, "'1O' is not a number"},
        {"1;5\n2;n/a\n3;7\n", 2, "'n/a' is not a number"},
        {"1;5\r\n\r\n2;\r\n3;7\r\n", 3, "only one number"},
        {"1;5;\n2;;6\n", 2, "other columns"},
        {"1,5,2,5\n2,5,3,5\n", 1, "more than two numbers"},
        {"1;5\n3;6\n2;7\n4;8\n", 3, "out of order"},
        {"1;5\n1;6\n2;7\n", 2, "comes twice"},
        {"900;0,5\n1.250;1,5\n", 2, "may divide thousands"},
        {"1.250;10\n2.500;20\n", 1, "may divide thousands"},
        {"\"1,250\",10\n\"2,500\",20\n", 1, "may divide thousands"},
        {"1;5\n2;6\nTotal;11\n", 3, "'Total' is not a number"},
        {"1;5\n2;5\n", 0, "one good constant"},
        {"mm;raw\n1;5\n2;6\n", 1, "raw values first"},
        {"V;mm\n", 0, "no point"},
        {"PK\3\4", 0, "save it as CSV"},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(files); i++) {
        struct curve_error error = {0};
        if (curve_of_csv(files[i].text, strlen(files[i].text), &arena, &error) ||
            error.line != files[i].line || !strstr(error.text, files[i].cause))
            fail_msg("%s gave line %u: %s", files[i].text, error.line, error.text);
    }
    arena_free(&arena);
}

static void a_first_point_that_passes_for_a_title_is_a_warning(void **state)
{
    struct arena arena = {0};
    struct curve_error error;
    assert_non_null(curve_of_csv(BYTES("V;mm\nn/a;4\n1;5\n2;6\n"), &arena, &error));
    assert_int_equal(error.line, 2);
    assert_non_null(curve_of_csv(BYTES("Serial;17\nV;mm\n1;5\n2;6\n"), &arena, &error));
    assert_int_equal(error.line, 0);
    arena_free(&arena);
}

static void a_curve_acts_before_scale_and_a_table_ends_at_its_points(void **state)
{
    static const double cases[][2] = {{0, 21},  {0.75, 31},   {1.5, 41},    {3.25, 101},
                                      {5, 161}, {5.001, NAN}, {-0.001, NAN}};
    struct table_bench bench =
        table_open(DRIVER RTD "table = 0 10, 1.5 20, 5 80\nscale = 2\noffset = 1\n"
                              "[channel rtd.2]\npolynomial = 1 0 3\n");
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        double raw = cases[i][0];
        table_publish(&bench, "rtd", raw, raw, 0);
        assert_int_equal(table_read(&bench, "rtd.1")->status, isnan(cases[i][1]) ? 0x36 : 0x01);
        if (!isnan(cases[i][1]))
            assert_near(table_read(&bench, "rtd.1")->value, cases[i][1], 1e-12);
        assert_near(table_read(&bench, "rtd.2")->value, 3 + 6 * raw * raw, 1e-12);
    }
    table_close(&bench);
}

static void each_mistake_is_one_error_at_its_line(void **state)
{
    expect_error_at(DRIVER RTD "polynomial = 5 0\n", 8, "one good constant");
    expect_error_at(DRIVER RTD "polynomial = 0,1 1,02\n", 8, "decimal comma");
    expect_error_at(DRIVER RTD "table = 0 10, 1,5 20\n", 8, "decimal comma");
    expect_error_at(DRIVER RTD "table = 0 10, 5\n", 8, "not pairs");
    expect_error_at(DRIVER RTD "table = 0 10, 1.5, 5 80, 90\n", 8, "not pairs");
    expect_error_at(DRIVER RTD "table = 0 10\n", 8, "only one point");
    expect_error_at(DRIVER RTD "polynomial = 0 1\ntable = 0 1, 2 3\n", 9, "one curve");
    expect_error_at(DRIVER RTD "table_file = absent.csv\n", 8, "cannot read absent.csv");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_table_in_many_spellings),
        cmocka_unit_test(a_doubtful_table_names_the_line_and_the_cause),
        cmocka_unit_test(a_first_point_that_passes_for_a_title_is_a_warning),
        cmocka_unit_test(a_curve_acts_before_scale_and_a_table_ends_at_its_points),
        cmocka_unit_test(each_mistake_is_one_error_at_its_line),
    };
    return RUN_TESTS(tests);
}
