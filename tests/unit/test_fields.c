/* The fields of a results line, beside what the makers' program printed for the same truth. */
#include "tests/unit/rig.h"

#define ON_HEAD(device, instrument)                      \
    DRIVER "[device h]\ndriver = d\nsocket = 1\n" device \
           "\n[instrument x]\ndriver = d\nsocket = 1\n" instrument "\n"

static const char *fields_of(const char *text)
{
    static char fields[RESULT_FIELDS_SIZE];
    struct rig rig = rig_open(text);
    *(rig.fields = fields) = '\0';
    measure(&rig);
    rig_close(&rig);
    return fields;
}

static size_t decimals(const char *number, const char *end)
{
    const char *point = memchr(number, '.', (size_t)(end - number));
    return point ? (size_t)(end - point) - 1 : 0;
}

/* Each has as many decimals as theirs, and is within `tolerance` of it. `*` is any number. */
static void assert_fields(const char *ours, const char *theirs, double tolerance)
{
    for (char *our_end, *their_end; *theirs; ours = our_end, theirs = their_end) {
        double value = strtod(ours, &our_end), expected = strtod(theirs, &their_end);
        assert_ptr_not_equal(our_end, ours);
        if (their_end == theirs) {
            their_end += strlen(" *");
            continue;
        }
        assert_near(value, expected, tolerance);
        assert_int_equal(decimals(ours, our_end), decimals(theirs, their_end));
    }
    assert_string_equal(ours, "");
}

static void references_keep_their_places(void **state)
{
    assert_fields(fields_of(ON_HEAD("model = A2053\ndrift = no\nvalues = 20 21.5 23.25 18.125",
                                    "type = thermometer\nresult_elements = B T 1 2 3 4")),
                  "15.380 25.690 19.999 21.500 23.250 18.125", 0.002);
    assert_fields(
        fields_of(ON_HEAD("model = A2053\ndrift = no\nvalues = 15.38 25.69",
                          "type = gauge\nelements = 1 2\nbottom = 100\ntop = 200\nscale = 3\n"
                          "result_elements = 2 b 1 2")),
        "200.000 100.000 100.000 200.000", 0.02);
}

static void one_open_sensor_leaves_no_fields(void **state)
{
    assert_string_equal(
        fields_of(ON_HEAD("model = A2053\nvalues = 20 open", "type = thermometer\nelements = 1 2")),
        "");
}

static void a_voltmeter_gives_its_strongest_wave(void **state)
{
    assert_fields(
        fields_of(ON_HEAD("model = A2057\nvalues = 3.3 3.3+sine(2 1000)", "type = voltmeter")),
        "3.299866 0.000000 0.000000 0.000000 3.304661 1.413493 996.091758 1.999463", 0.007);
}

static void an_inclinometer_gives_its_amplitudes(void **state)
{
    assert_fields(fields_of(ON_HEAD("model = A2065\nvalues = 0.52 0.47", "type = inclinometer")),
                  "7.000011 3.640008 7.000013 3.290007 0.520000 0.470000", 0.001);
}

static void a_flowmeter_gives_its_cooling(void **state)
{
    assert_fields(
        fields_of(ON_HEAD("model = A2053\ndrift = no\nvalues = 19\nheating = 20\ncooling = 0.25",
                          "type = flowmeter\nelement = 1")),
        "0.250001 0.000264 19.000 19.849 15.345 2.123", 0.01);
}

/* The rig gives no versions but the firmware's, and takes no time. */
static void a_diagnostic_gives_its_gains(void **state)
{
    assert_fields(fields_of(DRIVER "[instrument x]\ndriver = d\ntype = diagnostic\n"),
                  "0 0 0 13 * * 15.001 20.007 5.000 50.000 -15.001 9.984 -0.0220 61.3", 0.03);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(references_keep_their_places),
        cmocka_unit_test(one_open_sensor_leaves_no_fields),
        cmocka_unit_test(a_voltmeter_gives_its_strongest_wave),
        cmocka_unit_test(an_inclinometer_gives_its_amplitudes),
        cmocka_unit_test(a_flowmeter_gives_its_cooling),
        cmocka_unit_test(a_diagnostic_gives_its_gains),
    };
    return RUN_TESTS(tests);
}
