#include <math.h>

#include "proto/bytes.h"
#include "proto/names.h"
#include "tests/unit/site.h"

#define BCAM "[instrument b]\ntype = bcam\ndriver = d\nsocket = 5\n"

/* What `lwgate check` would print, for the caller to free. */
static char *findings(const char *text, size_t *errors)
{
    struct diag diag;
    char *printed;
    size_t length;
    config_release(parse_with(instrument_types, text, &diag));
    *errors = diag.errors;
    FILE *out = open_memstream(&printed, &length);
    diag_print(&diag, out);
    fclose(out);
    return printed;
}

static void expect_one_error(const char *text, const char *expected)
{
    size_t errors;
    char *printed = findings(text, &errors);
    if (errors != 1 || !strstr(printed, expected) || !strstr(printed, "; "))
        fail_msg("wanted one error with '%s' and a remedy, got:\n%s", expected, printed);
    free(printed);
}

static void each_mistake_is_one_error_at_its_line(void **state)
{
    static const char *const cases[][2] = {
        {"", "a.conf:1: the file has no driver"},
        {"address = sim\n" DRIVER, ":1: this setting is outside"},
        {DRIVER "[drivr e]\naddress = sim\n",
         ":3: unknown section [drivr]; did you mean [driver]?"},
        {DRIVER DRIVER, ":3: [driver d] is already on line 1"},
        {DRIVER "ADDRESS = sim\n", ":3: 'address' is already set on line 2"},
        {DRIVER "lisen = 90\n",
         ":3: unknown key 'lisen' in this [driver] section; did you mean 'listen'?"},
        {DRIVER "hold always\n", ":3: this line is neither"},
        {DRIVER "[driver e\n", ":3: this heading has no closing"},
        {DRIVER "[driver]\n", ":3: this section has no name"},
        {DRIVER "[driver a b]\naddress = sim\n", ":3: the name 'a b'"},
        {DRIVER "[driver e]\n", ":3: [driver e] has no 'address'"},
        {"[driver d]\naddress = 10.0.37\n", ":2: address"},
        {"[driver d]\naddress = host:65536\n", ":2: address"},
        {DRIVER "listen = 127.0.0.1\n", ":3: listen"},
        {DRIVER "allow = 10.0.0.0/33\n", ":3: allow"},
        {DRIVER "base = 0xE00001\n", ":3: base"},
        {DRIVER "base = 00700000\n", ":3: base: '00700000' may not be meant as decimal"},
        {DRIVER "[instrument a]\ntype = adc\ndriver = d\nsocket = 1\ncommands = 0090\n",
         "write 0x0090"},
        {DRIVER "[instrument s]\ntype = diagnostic\ndriver = d\nalarm_high = 10\n",
         ":6: alarm_low (14)"},
        {DRIVER RTD "alarm_low = 1\nalarm_high = 2\nhysteresis = 3\n", ":10: hysteresis"},
        {DRIVER BCAM "threshold = \"10 # 0 <\"\n", ":7: threshold"},
        {"[driver d]\naddress = h\n[driver e]\naddress = H:90\n",
         ":3: driver d has the same address"},
        {DRIVER "listen = 900\n[driver e]\naddress = sim\nlisten = 0.0.0.0:900\n", ":6: port 900"},
        {DRIVER "[driver e]\naddress = sim\nnumber = 0\n", ":5: driver d already has the number 0"},
        {DRIVER RTD "period = 5\n", ":8: period: '5' is not a time"},
        {DRIVER RTD "period = -1s\n", ":8: period: -1s is out of range"},
        {DRIVER RTD "period = 1,5s\n", ":8: period: '1,5s' has what may be a decimal comma"},
        {DRIVER RTD "offset = 0,25\n", "decimal comma"},
        {DRIVER RTD "scale = nan\n", ":8: scale: 'nan' is not a number"},
        {DRIVER RTD "scale = 0\n", ":8: scale"},
        {DRIVER RTD "branch = 0\n", ":8: branch: 0 is out of range; use 1 to 15"},
        {DRIVER RTD "branch =\n", ":8: branch: the value is missing"},
        {DRIVER RTD "alarm_low = 5\nalarm_high = 1\n", ":8: alarm_low"},
        {DRIVER RTD "unit = \xb0"
                    "C\n",
         ":8: unit"},
        {DRIVER RTD "unit = \"C\n", ":8: the quote is not closed"},
        {DRIVER RTD "[channel rtd.3]\n", ":8: no instrument gives a channel rtd.3"},
        {DRIVER RTD "branch = x\n[channel rtd.1]\n", ":8: branch"},
        {DRIVER RTD BCAM "first_channel = 1\n", ":12: channel rtd.2 already has the number 1"},
        {DRIVER BCAM "threshold = 10 #\n", ":7: threshold: '10' has no symbol"},
        {DRIVER BCAM "bounds = 20 1 344 243\n", ":7: bounds"},
        {DRIVER BCAM "source_driver = e\n", ":7: source_driver: there is no [driver e]"},
        {DRIVER HEAD "[device two]\ndriver = d\nsocket = 4\nbranch = 2\nmodel = A2057\n",
         ":11: device head"},
        {DRIVER "[device v]\ndriver = d\nsocket = 1\nmodel = A2057\nvalues = 20,21.5\n",
         "decimal comma"},
        {DRIVER "[instrument v]\ntype = voltmeter\ndriver = d\nsocket = 1\noutputs = 0011\n",
         ":7: outputs"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        expect_one_error(cases[i][0], cases[i][1]);
}

static void all_errors_come_in_one_pass_and_in_order(void **state)
{
    size_t errors;
    char *printed = findings(RTD "period = x\n" DRIVER "hold = maybe\nnonsense\n[can]\n", &errors);
    const char *at = printed;
    assert_int_equal(errors, 4);
    for (const char *const *line = (const char *const[]){":6: ", ":9: ", ":10: ", ":11: ", NULL};
         *line && at; line++)
        at = strstr(at, *line);
    assert_non_null(at);
    free(printed);
}

static void layout_changes_nothing(void **state)
{
    struct config *plain = good_config(DRIVER RTD "period = 90s\nunit = a;b\n");
    struct config *loose =
        good_config("\xef\xbb\xbf# title\r\n  [ Driver\td ] ; note\r\n\tAddress=SIM\r\n\r\n"
                    "[INSTRUMENT rtd]\rType\xc2\xa0= Thermometer #x\r\ndriver = \"d\" ; y\r\n"
                    "socket = 04\r\nelements = 1,2,\r\nPERIOD = 1.5 MIN\r\nunit = a;b");
    assert_int_equal(loose->map_checksum, plain->map_checksum);
    assert_true(loose->instruments[0]->period == 90 * SECOND);
    assert_int_equal(loose->instruments[0]->place.device, 0x41);
    assert_string_equal(loose->channels[1]->unit, "a;b");
    config_release(plain);
    config_release(loose);
}

static void a_device_on_a_real_driver_is_a_note(void **state)
{
    size_t errors;
    char *printed = findings("[driver d]\naddress = 192.0.2.1\n" HEAD, &errors);
    assert_int_equal(errors, 0);
    assert_string_equal(printed,
                        "a.conf:3: note: device head is ignored, since driver d is real\n");
    free(printed);
}

static void two_kinds_of_head_in_one_place_are_a_warning(void **state)
{
    size_t errors;
    char *printed =
        findings(DRIVER RTD "[instrument v]\ntype = voltmeter\ndriver = d\nsocket = 4\n", &errors);
    assert_non_null(strstr(printed, ":11: warning: instrument rtd expects an A2053 here"));
    free(printed);
}

static void numbers_follow_the_last_pin(void **state)
{
    struct config *config =
        good_config(DRIVER "number = 3\n" RTD "number = 7\nfirst_channel = 100\n" BCAM);
    assert_int_equal(config_find_instrument(config, "b")->number, 8);
    assert_int_equal(config_find_channel(config, "b.1.x")->number, 102);
    assert_int_equal(config->channel_span, 108);
    assert_null(config_channel(config, 99));
    assert_null(config_driver(config, 0));
    config_release(config);
}

/* Users store these, so the figures are fixed for good. */
static void checksums_and_short_names_never_change(void **state)
{
    struct config *config = good_config(DRIVER RTD),
                  *moved = good_config(DRIVER RTD "first_channel = 1\n");
    char name[32];
    assert_int_equal(config->map_checksum, 0xA26C35B0);
    assert_int_not_equal(moved->map_checksum, config->map_checksum);
    name_shorten("20HEAD000417_20HEAD000562_long.1.peak", 31, name);
    assert_string_equal(name, "20HEAD000417_20HEAD0_3vnkp4n823");
    config_release(config);
    config_release(moved);
}

static char *repeated(const char *before, const char *format, unsigned count)
{
    char *text;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    fputs(before, out);
    for (unsigned i = 0; i < count; i++)
        fprintf(out, format, i);
    fclose(out);
    return text;
}

static void each_limit_is_reached_and_not_passed(void **state)
{
    static const struct {
        const char *before, *format, *error;
        unsigned most;
    } limits[] = {
        {"", "[driver d%u]\naddress=sim\n", "at most 256 drivers", 256},
        {DRIVER, "[instrument i%u]\ntype=adc\ndriver=d\nsocket=1\ncommands=1\n",
         "at most 20000 instruments", 20000},
        {DRIVER, "[instrument i%u]\ntype=bcam\ndriver=d\nsocket=1\nspots=16\n",
         "at most 64000 channels", 1333},
    };
    for (size_t i = 0; i < ARRAY_LEN(limits); i++) {
        char *full = repeated(limits[i].before, limits[i].format, limits[i].most);
        char *over = repeated(limits[i].before, limits[i].format, limits[i].most + 1);
        config_release(good_config(full));
        expect_one_error(over, limits[i].error);
        free(full);
        free(over);
    }
}

static void max_age_is_three_periods_and_twice_the_longest_wait(void **state)
{
    struct config *config = good_config(DRIVER RTD BCAM "period = manual\n");
    const struct instrument_config *rtd = config->instruments[0];
    assert_in_range(rtd->lateness, rtd->duration, 300 * MILLISECOND);
    assert_true(config->channels[0]->max_age == 3 * SECOND + 2 * (rtd->lateness + rtd->duration));
    assert_true(config->channels[2]->max_age == NEVER);
    config_release(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_mistake_is_one_error_at_its_line),
        cmocka_unit_test(all_errors_come_in_one_pass_and_in_order),
        cmocka_unit_test(layout_changes_nothing),
        cmocka_unit_test(a_device_on_a_real_driver_is_a_note),
        cmocka_unit_test(two_kinds_of_head_in_one_place_are_a_warning),
        cmocka_unit_test(numbers_follow_the_last_pin),
        cmocka_unit_test(checksums_and_short_names_never_change),
        cmocka_unit_test(each_limit_is_reached_and_not_passed),
        cmocka_unit_test(max_age_is_three_periods_and_twice_the_longest_wait),
    };
    return RUN_TESTS(tests);
}
