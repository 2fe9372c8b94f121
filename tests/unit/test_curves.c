/* Calibration curves, and their tables as spreadsheets save them. */
#include <math.h>

#include "gateway/channels/curve.h"
#include "proto/bytes.h"
#include "tests/unit/table.h"

#define BYTES(text) text, sizeof(text) - 1
#define LAKE_SHORE(format, count)                                                       \
    "Sensor Model:   XY-100\r\nSerial Number:  12345\r\nData Format:    " format "\r\n" \
    "SetPoint Limit: 325.      (Kelvin)\r\nTemperature coefficient:  1 (Negative)\r\n"  \
    "Number of Breakpoints:   " count "\r\n\r\nNo.   Units      Temperature (K)\r\n\r\n"
#define BREAKTABLES \
    "# two probes\nbreaktable(a) {\n\t0 0\n  10 5\n}\nbreaktable(\"b\")\n{ 0,0, 10,50 }\n"

static const struct curve_selection whole;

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
        {BYTES("\"Raw\n(V)\";mm\n-1,5;10;\"cold;\nsee \"\"log\"\"\"\n0,25;20\n1250;80\n")},
        {BYTES("-1,5;10;cold\n0,25;20;\"\n1250;80;\"\n")},
        {BYTES("breaktable(probe) { -1.5 10\n0.25 20 # mid\n1250 80 }\n")},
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
        const struct curve *curve =
            curve_of_file(files[i].bytes, files[i].length, &whole, &arena, &error);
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
        {"1;5;\"a\nb\"\n2;x\n", 3, "'x' is not a number"},
        {LAKE_SHORE("7 (Ohms/Kelvin, spline)", "2") "1 10 4\n2 20 3\n", 3, "not known"},
        {LAKE_SHORE("3 (Log Ohms/Kelvin)", "2") "1 2 4\n2 3 3\n", 3, "format 3 is ohm/K"},
        {LAKE_SHORE("2 (mV/K)", "2") "1 2 4\n2 3 3\n", 3, "format 2 is V/K"},
        {LAKE_SHORE("5", "2") "1 2 300\n2 3 3\n", 10, "too large for the logarithm"},
        {LAKE_SHORE("2", "3") "1 0.5 300\n2 1.0\n3 1.5 4\n", 11, "column 3 is empty"},
        {BREAKTABLES, 0, "set table_name to one such as a b"},
        {"breaktable(a) {\n0 0\n1 5\n2\n}\n", 5, "give pairs"},
        {"breaktable(a) {\n0 0\n1 5O\n}\n", 3, "'5O' is not a number"},
        {"breaktable(a) { 0 0\n1 5\n2 6\n", 1, "no closing }"},
        {"V;mm\n", 0, "no point"},
        {"PK\3\4", 0, "save it as CSV"},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(files); i++) {
        struct curve_error error = {0};
        if (curve_of_file(files[i].text, strlen(files[i].text), &whole, &arena, &error) ||
            error.line != files[i].line || !strstr(error.text, files[i].cause))
            fail_msg("%s gave line %u: %s", files[i].text, error.line, error.text);
    }
    arena_free(&arena);
}

static void a_first_point_that_passes_for_a_title_is_a_warning(void **state)
{
    struct arena arena = {0};
    struct curve_error error;
    assert_non_null(curve_of_file(BYTES("V;mm\nn/a;4\n1;5\n2;6\n"), &whole, &arena, &error));
    assert_int_equal(error.line, 2);
    assert_non_null(curve_of_file(BYTES("Serial;17\nV;mm\n1;5\n2;6\n"), &whole, &arena, &error));
    assert_int_equal(error.line, 0);
    arena_free(&arena);
}

static void each_kind_of_file_gives_its_value(void **state)
{
    static const struct {
        const char *text;
        struct curve_selection selection;
        double raw, value;
        unsigned warning_line;
    } cases[] = {
        {"T,V\n300,0.5\n100,1\n", {{"2", "1"}, NULL}, 0.75, 200, 0},
        {";300;0,5\n;100;1\n", {{"2", "1"}, NULL}, 0.75, 200, 0},
        {";300;0,5\n;100;1\n", {{"3", "2"}, NULL}, 0.75, 200, 0},
        {"300,5 0,5\n100,5 1\n", {{"2", "1"}, NULL}, 0.75, 200.5, 0},
        {"Probe 7\nTemp (K);Note;VOLTAGE (V);R\n300;;0,5;9\n100;ok;1;8\n",
         {{"voltage", "Temp (K)"}, NULL},
         0.75,
         200,
         0},
        {"T\tnote\tV\tR\n300\t\t0.5\t9\n100\tok\t1\t8\n", {{"V", "T"}, NULL}, 0.75, 200, 0},
        {"# T (K) V (V) R\n300 0.5 9\n100 1 8\n", {{"V", "1"}, NULL}, 0.75, 200, 0},
        {"Bath temp   Diode one   Diode two\n300  9  0.5\n100  8  1\n",
         {{"Diode two", "Bath temp"}, NULL},
         0.75,
         200,
         0},
        {"#,T,V\nwarm,300,0.5\ncold,100,1\n", {{"V", "T"}, NULL}, 0.75, 200, 0},
        {LAKE_SHORE("1 (mV/Kelvin)", "2") "  1  -6.0  4.000\n  2  2.0  324.000\n",
         {{0}, 0},
         -0.002,
         164,
         0},
        {LAKE_SHORE("2 (Volts/Kelvin)", "2") "  1  .500000  300.000\n  2\t1.00000  100.000\n"
                                             "3 0 0\n",
         {{0}, 0},
         0.75,
         200,
         0},
        {LAKE_SHORE("3 (Ohms/Kelvin)", "3") "0 20 70\n1 100 270\n", {{"2", "3"}, 0}, 60, 170, 6},
        {LAKE_SHORE("4 (Log Ohms/Kelvin)", "2") "1 2 300\n2 4 4\n", {{0}, 0}, 1000, 152, 0},
        {LAKE_SHORE("4", "2") "1 2 300\n2 4 4\n", {{0}, 0}, 3, NAN, 0},
        {LAKE_SHORE("4", "2") "1 2 300\n2 4 4\n", {{0}, 0}, -1, NAN, 0},
        {LAKE_SHORE("5 (Log Ohms/Log Kelvin)", "2") "1 2 2\n2 4 0\n", {{0}, 0}, 1000, 10, 0},
        {"Interpolation Method: Lagrangian\nData Format: 2\nNo. Units T\n1 0.5 300\n2 1 100\n",
         {{0}, 0},
         0.75,
         200,
         1},
        /* Without its column of numbers, it is a plain table. */
        {LAKE_SHORE("4", "2") "2 300\n4 4\n", {{0}, 0}, 3, 152, 3},
        {"0,0\n#DIV/0!,7\n10,5\n", {{0}, 0}, 4, 2, 2},
        {BREAKTABLES, {.name = "a"}, 4, 2, 0},
        {BREAKTABLES, {.name = "b"}, 4, 20, 0},
        {BREAKTABLES, {{"2", "1"}, "b"}, 20, 4, 0},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct curve_error error;
        const struct curve *curve = curve_of_file(cases[i].text, strlen(cases[i].text),
                                                  &cases[i].selection, &arena, &error);
        double value = curve ? curve_apply(curve, cases[i].raw) : 0;
        if (!curve || error.line != cases[i].warning_line ||
            !(isnan(cases[i].value) ? isnan(value) : fabs(value - cases[i].value) < 1e-9))
            fail_msg("%s gave %g; line %u: %s", cases[i].text, value, error.line, error.text);
    }
    arena_free(&arena);
}

static void columns_that_cannot_be_told_apart_are_refused(void **state)
{
    static const char *const cases[][4] = {
        {"T,V\n300,0.5\n100,1\n", "R", "T", "no row has numbers"},
        {"T,V\n300,0.5\n100,1\n", "3", "1", "no row has numbers"},
        {"T,V\n300,0.5\n100,1\n", "0", "1", "count the columns from 1"},
        {"T,V\n300,0.5\n100,1\n", "T", "1", "the same column"},
        {"T,V (a),V (b)\n300,0.5,1\n100,1,2\n", "V", "T", "once each"},
        {"T,V\n300,5,0,5\n100,7,1,2\n", "2", "1", "decimal commas"},
        {"300 9 0.5\n100 1\n4 7 1.5\n", "2", "1", "other columns"},
        {"1\t\t9\t0.5\n100\t8\t1\n", "3", "1", "other columns"},
        {"Bath temp V R\n300 0.5 9\n100 1 8\n", "V", "Bath", "as numbers"},
        {LAKE_SHORE("2", "2") "1 0.5 300\n2 1 100\n", "2", "1", "fixed order"},
    };
    struct arena arena = {0};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct curve_error error;
        const struct curve_selection selection = {.columns = {cases[i][1], cases[i][2]}};
        if (curve_of_file(cases[i][0], strlen(cases[i][0]), &selection, &arena, &error) ||
            !strstr(error.text, cases[i][3]))
            fail_msg("%s gave: %s", cases[i][0], error.text);
    }
    arena_free(&arena);
}

static enum curve_fit fit_of(const char *text, bool swapped, const struct curve_use *use)
{
    static const struct curve_selection reverse = {.columns = {"2", "1"}};
    struct arena arena = {0};
    struct curve_error error;
    const struct curve *curve = must(
        (void *)curve_of_file(text, strlen(text), swapped ? &reverse : &whole, &arena, &error));
    enum curve_fit fit = curve_check(curve, use, error.text);
    arena_free(&arena);
    return fit;
}

#define VOLTS .raw_unit = "V", .raw_low = -10, .raw_high = 10
#define DEGREES .raw_unit = "degC", .raw_low = -40, .raw_high = 90
#define SMALL "\n1;2\n3;5\n"

static void a_right_table_fits_and_its_reverse_is_seen(void **state)
{
    static const struct {
        const char *text;
        struct curve_use use;
        enum curve_fit reversed;
    } cases[] = {
        {"Voltage (V);Temperature (K)" SMALL, {VOLTS, .unit = "K"}, CURVE_SWAPPED},
        {"Spannung;TEMPERATUR" SMALL, {VOLTS, .unit = "degC"}, CURVE_SWAPPED},
        {"U/V;T/\xB0"
         "C" SMALL,
         {VOLTS, .unit = "", .is_scaled = true},
         CURVE_SWAPPED},
        {"# volts flow_l/min\n1 2\n3 5\n", {VOLTS, .unit = "l/min"}, CURVE_SWAPPED},
        {"Output at 10 mA (V);Temp" SMALL, {VOLTS, .unit = "K"}, CURVE_SWAPPED},
        {"Resistance (\u03A9);T (K)" SMALL, {.raw_unit = "", .unit = "K"}, CURVE_SWAPPED},
        {"Measured (degC);Reference (degC)" SMALL, {DEGREES, .unit = ""}, CURVE_SWAPPED},
        {"degC;K" SMALL, {DEGREES, .unit = "K"}, CURVE_SWAPPED},
        {"0.5;300\n1.7;0.8\n", {VOLTS, .unit = ""}, CURVE_SWAPPED},
        {"0.5;-40\n4.5;125\n", {VOLTS, .unit = ""}, CURVE_SWAPPED},
        {"0;273\n50;323\n", {DEGREES, .unit = ""}, CURVE_SWAPPED},
        {"Temperature probe, voltage output\n0.5,300\n1,77\n", {VOLTS, .unit = "K"}, CURVE_SWAPPED},
        /* Nothing tells the order of these. */
        {"0;0\n12;1\n", {VOLTS, .unit = "bar"}, CURVE_FITS},
        {"-200;0\n850;1\n", {DEGREES, .unit = ""}, CURVE_FITS},
        {"Sensor C;Sensor K" SMALL, {VOLTS, .unit = ""}, CURVE_FITS},
        {"Monitor;Voltage (V)" SMALL, {VOLTS, .unit = "kV"}, CURVE_FITS},
        {"in;V" SMALL, {VOLTS, .unit = "mm", .is_scaled = true}, CURVE_FITS},
        {"Temperature;Correction" SMALL, {.raw_unit = "", .unit = "K"}, CURVE_FITS},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        if (fit_of(cases[i].text, false, &cases[i].use) != CURVE_FITS ||
            fit_of(cases[i].text, true, &cases[i].use) != cases[i].reversed)
            fail_msg("%s", cases[i].text);
    const struct curve_use volts = {VOLTS, .unit = "K"};
    assert_int_equal(fit_of("0;0\n4095;700\n", false, &volts), CURVE_UNSUITABLE);
    assert_int_equal(fit_of("breaktable(a) { 2000 0 30000 10 }", false, &volts), CURVE_UNSUITABLE);
    assert_int_equal(fit_of("mV;K" SMALL, false, &volts), CURVE_UNSUITABLE);
    assert_int_equal(fit_of("100;200\n300;400\n", false, &volts), CURVE_UNSUITABLE);
    assert_int_equal(fit_of(LAKE_SHORE("3", "2") "1 1 4\n2 9 7\n", false, &volts),
                     CURVE_UNSUITABLE);
    assert_int_equal(fit_of(LAKE_SHORE("1", "2") "1 1 4\n2 9 7\n", false, &volts), CURVE_FITS);
}

static void a_table_that_gives_another_unit_than_its_channel_has_is_seen(void **state)
{
    static const char kelvin[] = LAKE_SHORE("2", "2") "1 1 300\n2 2 4\n";
    const struct curve_use celsius = {VOLTS, .unit = "degC"}, unset = {DEGREES, .unit = ""};
    const struct curve_use converted = {VOLTS, .unit = "degC", .is_scaled = true};
    assert_int_equal(fit_of(kelvin, false, &celsius), CURVE_GIVES_OTHER_UNIT);
    assert_int_equal(fit_of(kelvin, false, &converted), CURVE_FITS);
    assert_int_equal(fit_of("T (K);U (V)" SMALL, true, &celsius), CURVE_GIVES_OTHER_UNIT);
    assert_int_equal(fit_of("U (V);T (C)" SMALL, false, &celsius), CURVE_FITS);
    assert_int_equal(fit_of("degC;K" SMALL, false, &unset), CURVE_GIVES_OTHER_UNIT);
    const struct curve_use forgotten = {VOLTS, .unit = ""};
    assert_int_equal(fit_of(kelvin, false, &forgotten), CURVE_GIVES_OTHER_UNIT);
    assert_int_equal(fit_of("U (V);T (K)" SMALL, false, &forgotten), CURVE_GIVES_OTHER_UNIT);
    assert_int_equal(fit_of("U (V);T (K)" SMALL, true, &forgotten), CURVE_SWAPPED);
    assert_int_equal(fit_of("Raw (V);True (V)" SMALL, false, &forgotten), CURVE_FITS);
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
    expect_error_at(DRIVER RTD "table_columns = 2\n", 8, "not two columns");
    expect_error_at(DRIVER RTD "table_columns = Diode voltage T\n", 8, "with a comma");
    expect_error_at(DRIVER RTD "table = 0 1, 2 3\ntable_columns = 2 1\n", 9, "no table_file");
    expect_error_at(DRIVER RTD "[channel rtd.1]\ntable_name = a\n", 9, "no table_file");
    expect_error_at(DRIVER RTD "table_file = absent.csv\n", 8, "cannot read absent.csv");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_table_in_many_spellings),
        cmocka_unit_test(a_doubtful_table_names_the_line_and_the_cause),
        cmocka_unit_test(a_first_point_that_passes_for_a_title_is_a_warning),
        cmocka_unit_test(each_kind_of_file_gives_its_value),
        cmocka_unit_test(columns_that_cannot_be_told_apart_are_refused),
        cmocka_unit_test(a_right_table_fits_and_its_reverse_is_seen),
        cmocka_unit_test(a_table_that_gives_another_unit_than_its_channel_has_is_seen),
        cmocka_unit_test(a_curve_acts_before_scale_and_a_table_ends_at_its_points),
        cmocka_unit_test(each_mistake_is_one_error_at_its_line),
    };
    return RUN_TESTS(tests);
}
