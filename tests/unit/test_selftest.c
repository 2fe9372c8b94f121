/* The self-test, in simulated time, on drivers for which each assumption is false in turn. */
#include "cli/selftest/selftest.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/site.h"

#define CRATE_DRIVER(name, base) "[driver " name "]\naddress = sim:rack\nbase = " base "\n"
#define THERMOMETER "[device head]\ndriver = d\nsocket = 4\nmodel = A2053\nvalues = 20 24\n" RTD

/* Returns the report, for the caller to free. */
static char *run_selftest(const char *text, bool *passed)
{
    static const bool never = false;
    struct selftest *selftest = NEW(struct selftest);
    struct loop *loop = loop_new_simulated();
    struct diag diag = {.file = ""};
    char *report;
    size_t length;
    selftest->config = good_config(text);
    selftest->empty_socket = 7;
    selftest->report.out = open_memstream(&report, &length);

    selftest_drivers(selftest, loop);
    struct engine_options options = selftest_engine_options(selftest);
    struct engine *engine = must(engine_start(loop, selftest->config, &options, &diag));
    selftest_instruments(selftest, engine, &never);
    engine_stop(engine);
    selftest_heads(selftest, loop);
    *passed = selftest_finish(selftest);

    fclose(selftest->report.out);
    config_release(selftest->config);
    loop_free(loop);
    free(selftest);
    return report;
}

static size_t count_of(const char *report, const char *words)
{
    size_t count = 0;
    for (; (report = strstr(report, words)); report++)
        count++;
    return count;
}

static void expect_count(const char *report, const char *words, size_t least, size_t most)
{
    if (count_of(report, words) < least || count_of(report, words) > most)
        fail_msg("'%s' should come %zu to %zu times in:\n%.900s", words, least, most,
                 strstr(report, "refuted") ? strstr(report, "refuted") : report);
}

static void sound_hardware_confirms_all_that_can_be_tested(void **state)
{
    bool passed;
    char *report = run_selftest(
        CRATE_DRIVER("d", "0x80000") "link_rate = 160000\nround_trip = 2ms\n" CRATE_DRIVER(
            "e",
            "0x100000") "firmware = 11\n" THERMOMETER
                        "[instrument g]\ntype = gauge\ndriver = d\nsocket = 4\nelements = 2 "
                        "3\nbottom = -900\n"
                        "[instrument f]\ntype = flowmeter\ndriver = d\nsocket = 4\nelement = 1\n"
                        "[device io]\ndriver = e\nsocket = 1\nmodel = A2057\nvalues = "
                        "3.3+noise(0.001) 1\n"
                        "[instrument v]\ntype = voltmeter\ndriver = e\nsocket = 1\noutputs = 5\n"
                        "[instrument w]\ntype = waveform\ndriver = e\nsocket = 1\n"
                        "[instrument a]\ntype = adc\ndriver = e\nsocket = 1\ncommands = 0x20\n"
                        "[device tilt]\ndriver = e\nsocket = 2\nmodel = A2065\n"
                        "[instrument i]\ntype = inclinometer\ndriver = e\nsocket = 2\n"
                        "[instrument s]\ntype = diagnostic\ndriver = e\n"
                        "[device eye]\ndriver = e\nsocket = 3\nmodel = A2051\nspots = 1000 900 "
                        "2000 1200\n"
                        "[instrument b]\ntype = bcam\ndriver = e\nsocket = 3\n"
                        "[instrument c]\ntype = camera\ndriver = e\nsocket = 3\nanti_blooming = "
                        "no\n",
        &passed);
    expect_count(report, "refuted", 0, 0);
    expect_count(report, "confirmed     Our sequence", 10, 10);
    expect_count(report, "confirmed     A crate's", 2, 2);
    expect_count(report, "not testable  ", 6, 6); /* those that need a person */
    assert_true(passed);
    free(report);
}

static void each_false_assumption_is_refuted(void **state)
{
    static const struct {
        const char *keys, *assumption;
        size_t others; /* that may fall with it */
    } cases[] = {
        {"quirk = keeps-repeats", "The repeat counter is 0", 0},
        {"quirk = delays-once", "The delay applies to each repeat", 2},
        {"quirk = slow-jobs", "Jobs take the times", 0},
        {"quirk = long-frames", "The read job stores exactly", 0},
        {"quirk = small-ram", "The driver has at least 512 kB", 0},
        {"quirk = ignores-reset", "A software reset ends a running job", 1},
        {"quirk = reset-keeps-pointer", "A software reset sends the RAM pointer", 0},
        {"quirk = reset-cuts-power", "A software reset leaves device power", 0},
        {"quirk = stops-unaddressed", "A crate's relay can serve", 0},
        {"quirk = crosstalk", "An empty socket gives one level", 1},
        {"quirk = crosstalk", "A sleeping head gives one level", 1},
        {"quirk = narrow-range", "An open sensor reads at", 0},
        {"quirk = slow-inputs", "Our sequence reads as the makers'", 0},
        {"[fault]\nkind = frozen-ram\ndriver = d", "A write to RAM stores", 0},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char text[500], line[80];
        bool passed;
        char *report = run_selftest(text_format(text, sizeof text,
                                                CRATE_DRIVER("e", "0x100000")
                                                    CRATE_DRIVER("d", "0x80000") "%s\n" THERMOMETER,
                                                cases[i].keys),
                                    &passed);
        expect_count(report,
                     text_format(line, sizeof line, "refuted       %s", cases[i].assumption), 1, 1);
        expect_count(report, "refuted  ", 1, 1 + cases[i].others);
        size_t named = strstr(cases[i].keys, "long-frames") || strstr(cases[i].keys, "frozen-ram");
        expect_count(report, "`ram_check = no` in [driver d]", named, named);
        assert_false(passed);
        free(report);
    }
}

static void a_driver_that_repeats_its_jobs_gets_no_heater_switched_on(void **state)
{
    bool passed;
    char *report = run_selftest(DRIVER "quirk = keeps-repeats\n" THERMOMETER, &passed);
    expect_count(report, "Our sequence", 0, 0);
    expect_count(report, "not fit for use", 1, 1);
    free(report);
}

static void missing_hardware_is_named_and_judges_nothing(void **state)
{
    static const char *const cases[][2] = {
        {DRIVER RTD "[fault]\nkind = refusing\ndriver = d\n", "could not go on"},
        {DRIVER RTD "[fault]\nkind = silent\ndriver = d\nstart = 300ms\n", "could not go on"},
        {DRIVER RTD "[fault]\nkind = absent\ndriver = d\n", "no driver answers"},
        {DRIVER RTD, "not testable  Our sequence"}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        bool passed;
        char *report = run_selftest(cases[i][0], &passed);
        expect_count(report, cases[i][1], 1, 2);
        expect_count(report, "refuted", 0, 0);
        assert_false(passed);
        free(report);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sound_hardware_confirms_all_that_can_be_tested),
        cmocka_unit_test(each_false_assumption_is_refuted),
        cmocka_unit_test(a_driver_that_repeats_its_jobs_gets_no_heater_switched_on),
        cmocka_unit_test(missing_hardware_is_named_and_judges_nothing),
    };
    return RUN_TESTS(tests);
}
