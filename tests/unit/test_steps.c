/* Instruments' steps, run on simulated hardware and simulated time. */
#include <math.h>

#include "gateway/base/text.h"
#include "tests/unit/rig.h"

static void a_head_that_comes_or_goes_in_mid_reading_never_gives_a_wrong_value(void **state)
{
    static const struct {
        const char *model, *type;
        double planted, tolerance;
    } cases[] = {{"A2053", "thermometer\nelements = 1", 21.5, 0.02},
                 {"A2057", "voltmeter\nelements = 1", 3.3, 0.001},
                 {"A2057", "voltmeter\nelements = 1\nsequence = makers", 3.3, 0.001},
                 {"A2053", "thermometer\nelements = 1\nsequence = makers", 21.5, 0.02},
                 {"A2057", "adc\ncommands = 0x10", 3.3, 0.001},
                 {"A2065", "inclinometer", 0.52, 0.001}};
    uint32_t seed = 5;
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char text[400];
        struct rig rig = rig_open(text_format(
            text, sizeof text,
            DRIVER
            "[device h]\ndriver = d\nsocket = 1\nmodel = %s\nvalues = %g\n[fault]\ndevice = h\n"
            "kind = unplugged\nduration = 500ms\nevery = 1s\n[instrument x]\ndriver = d\nsocket = "
            "1\ntype = %s\n",
            cases[i].model, cases[i].planted, cases[i].type));
        nanos origin = rig.time, duration = rig.config->instruments[0]->duration;
        unsigned good = 0, rounds = 150;
        for (unsigned round = 1; round <= rounds; round++) {
            rig.time = origin + round * SECOND / 2 + duration / 4 -
                       duration * (next_random(&seed) % 1500) / 1000;
            struct reading reading = measure(&rig).readings[0];
            good += reading.quality == QUALITY_GOOD;
            if (reading.quality == QUALITY_GOOD)
                assert_near(reading.value, cases[i].planted, cases[i].tolerance);
        }
        assert_in_range(good, 5, rounds / 2);
        rig_close(&rig);
    }
}

#define MOVING_SPOTS(track)                                                        \
    DRIVER "[device eye]\ndriver = d\nsocket = 5\nmodel = A2048\nambient = 100\n"  \
           "spots = 1234.5+sine(40 0.05) 987.6+ramp(3 45) 2100 1500+sine(5 0.1)\n" \
           "[instrument b]\ntype = bcam\ndriver = d\nsocket = 5\ntrack = " track "\n"

static void tracking_fetches_bands_and_gives_the_same_centroids(void **state)
{
    struct rig tracked = rig_open(MOVING_SPOTS("yes"));
    nanos origin = tracked.time;
    struct rig whole = rig_open(MOVING_SPOTS("no"));
    nanos offset = whole.time - origin;
    unsigned banded = 0, retaken = 0, run = 0;
    for (int second = 0; second < 60; second++) {
        tracked.time = origin + second * SECOND;
        whole.time = tracked.time + offset;
        struct step fast = measure(&tracked), full = measure(&whole);
        run = tracked.fetched < whole.fetched / 6 ? run + 1 : 0;
        banded += run > 0;
        retaken += tracked.fetched > whole.fetched;
        assert_in_range(run, 0, 19);
        for (size_t i = 0; i < 6; i++) {
            assert_int_equal(fast.readings[i].quality, QUALITY_GOOD);
            /* A retake is a later picture of spots that move. */
            assert_near(fast.readings[i].value, full.readings[i].value,
                        tracked.fetched > whole.fetched ? 2 : 0.1);
        }
    }
    assert_in_range(banded, 40, 57);
    assert_in_range(retaken, 1, 3); /* the ramp jumps back once */
    rig_close(&tracked);
    rig_close(&whole);
}

static void quick_tracking_takes_a_whole_picture_every_ten_seconds(void **state)
{
    struct rig rig = rig_open(MOVING_SPOTS("yes"));
    nanos origin = rig.time;
    measure(&rig);
    size_t whole = rig.fetched;
    for (int fifth = 1; fifth <= 50; fifth++) {
        rig.time = origin + fifth * SECOND / 5;
        measure(&rig);
        assert_int_equal(rig.fetched >= whole, fifth == 50);
    }
    rig_close(&rig);
}

static void an_adjusted_flash_is_remembered(void **state)
{
    struct rig rig = rig_open(
        DRIVER
        "[device eye]\ndriver = d\nsocket = 5\nmodel = A2048\nspots = 1500 1000\nbrightness = 2\n"
        "[instrument b]\ntype = bcam\ndriver = d\nsocket = 5\nsource_elements = 3\nadjust_flash = "
        "yes\nflash = 0\n");
    struct step first = measure(&rig), second = measure(&rig);
    assert_true(first.number > 1 && second.number == 1);
    assert_near(second.readings[2].value, 140, 40);
    rig_close(&rig);
}

/* Mean counts of a real A2037E, and what the makers' program makes of them. */
static void the_diagnostic_agrees_on_counts_from_real_hardware(void **state)
{
    static const uint16_t counts[] = {5393, 105, 232, 15099, 935, 5340, 2122, 14985, 469};
    static const double expected[] = {14.945, 8.95, 4.976, 17.51, -14.920, 6.08};
    struct config *config = good_config(DRIVER "[instrument s]\ntype = diagnostic\ndriver = d\n");
    uint8_t bytes[ARRAY_LEN(counts) * 682 + 2];
    /* Each block lies between two samples of the +5 V supply. */
    for (size_t i = 0; i < sizeof bytes; i += 2)
        put_be16(bytes + i, counts[i % 682 ? i / 682 : 5]);
    struct step step = {
        .config = config->instruments[0], .number = 1, .bytes = bytes, .length = sizeof bytes};
    assert_int_equal(type_diagnostic.step(&step), STEP_FINISHED);
    for (size_t i = 0; i < ARRAY_LEN(expected); i++)
        assert_near(step.readings[i].value, expected[i], i % 2 ? 0.02 : 0.002);
    config_release(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_head_that_comes_or_goes_in_mid_reading_never_gives_a_wrong_value),
        cmocka_unit_test(tracking_fetches_bands_and_gives_the_same_centroids),
        cmocka_unit_test(quick_tracking_takes_a_whole_picture_every_ten_seconds),
        cmocka_unit_test(an_adjusted_flash_is_remembered),
        cmocka_unit_test(the_diagnostic_agrees_on_counts_from_real_hardware),
    };
    return RUN_TESTS(tests);
}
