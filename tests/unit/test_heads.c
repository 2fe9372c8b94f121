/* Instruments on heads that drift, rail and need waking as real ones do. */
#include <math.h>

#include "gateway/base/text.h"
#include "tests/unit/rig.h"

#define PROMISED_DEGC 0.02

static const char *const sequences[] = {"lwgate", "makers"};

/* One head, read by one instrument. Each text begins with the model or type, and may add keys. */
static struct rig open_head(const char *device, const char *instrument, const char *sequence)
{
    char text[800];
    return rig_open(text_format(text, sizeof text,
                                DRIVER "[device h]\ndriver = d\nsocket = 1\nmodel = %s\n"
                                       "[instrument x]\ndriver = d\nsocket = 1\nsequence = %s\n"
                                       "type = %s\n",
                                device, sequence, instrument));
}

static void assert_good(struct reading reading, double expected, double tolerance)
{
    assert_int_equal(reading.quality, QUALITY_GOOD);
    assert_near(reading.value, expected, tolerance);
}

/* Gives each of four elements a temperature, or NaN for one that is open or shorted. */
static void plant(double planted[4], char *text, size_t size, uint32_t *seed)
{
    text_append(text, size, "\nvalues =");
    for (size_t i = 0; i < 4; i++) {
        uint32_t kind = next_random(seed) % 5;
        planted[i] = kind < 2 ? NAN : -7.0 + next_random(seed) % 5900 / 100.0;
        if (kind < 2)
            text_append(text, size, kind ? " open" : " short");
        else
            text_append(text, size, " %g+noise(0.004)", planted[i]);
    }
}

static void healthy_elements_are_true_whichever_others_are_open_or_shorted(void **state)
{
    uint32_t seed = 12;
    for (unsigned round = 0; round < 160; round++) {
        double planted[4];
        char device[200];
        text_format(device, sizeof device, "A2053\ndrift = %s", round & 1 ? "slow" : "usual");
        plant(planted, device, sizeof device, &seed);
        struct rig rig =
            open_head(device, round & 2 ? "gauge" : "thermometer", sequences[round >> 2 & 1]);
        for (int reading = 0; reading < 3; reading++) { /* with no pause, as at period = 0 */
            struct step step = measure(&rig);
            for (size_t i = 0; i < 4; i++) {
                if (isnan(planted[i]))
                    assert_int_equal(step.readings[i].quality, QUALITY_OUT_OF_RANGE);
                else
                    assert_good(step.readings[i], planted[i], PROMISED_DEGC);
            }
        }
        rig_close(&rig);
    }
}

/* As in a crate, whose relay serves other drivers between any two jobs. */
static void pauses_between_blocks_never_make_a_wrong_temperature_good(void **state)
{
    uint32_t seed = 7;
    unsigned good = 0, healthy = 0;
    for (unsigned round = 0; round < 200; round++) {
        double planted[4];
        char device[200] = "A2053";
        plant(planted, device, sizeof device, &seed);
        struct rig rig = open_head(device, "thermometer", sequences[round & 1]);
        rig.pause_seed = next_random(&seed);
        for (int reading = 0; reading < 2; reading++) {
            struct step step = measure(&rig);
            for (size_t i = 0; i < 4; i++) {
                healthy += isnan(planted[i]) ? 0u : 1u;
                good += step.readings[i].quality == QUALITY_GOOD;
                if (step.readings[i].quality == QUALITY_GOOD)
                    assert_near(step.readings[i].value, planted[i], PROMISED_DEGC);
            }
        }
        rig_close(&rig);
    }
    assert_in_range(good, healthy * 97 / 100, healthy);
}

static void an_open_sensor_costs_no_retake_once_it_is_known(void **state)
{
    struct rig rig = open_head("A2053\nvalues = open 20 21 25.678", "thermometer", "lwgate");
    measure(&rig);
    struct step step = measure(&rig);
    assert_int_equal(step.number, 1);
    assert_good(step.readings[3], 25.678, 0.003);
    rig_close(&rig);
}

static void the_flowmeter_refuses_only_what_the_rail_hides(void **state)
{
    enum { RATE, AMBIENT, RISE };
    for (int ambient = 0; ambient <= 50; ambient += 5) {
        char device[80];
        text_format(device, sizeof device, "A2053\nvalues = %d", ambient);
        struct rig rig = open_head(device, "flowmeter\nelement = 1", "lwgate");
        for (int reading = 0; reading < 3; reading++, rig.time += 108 * SECOND) {
            struct step step = measure(&rig);
            /* The slowest part of the heat outlasts the default period. */
            assert_good(step.readings[AMBIENT], ambient, reading ? 0.25 : PROMISED_DEGC);
            if (ambient <= 30)
                assert_good(step.readings[RATE], 0.21, 0.005);
            else
                assert_int_equal(step.readings[RATE].quality, QUALITY_OUT_OF_RANGE);
            if (ambient <= 20)
                assert_good(step.readings[RISE], 31.5, 0.2);
            else
                assert_int_equal(step.readings[RISE].quality, QUALITY_OUT_OF_RANGE);
        }
        rig_close(&rig);
    }
}

/* The makers' recording falls by 0.075 degC a second before its heating. */
static void the_flowmeter_accepts_a_little_heat_left_over_but_not_much(void **state)
{
    struct rig rig =
        open_head("A2053\nvalues = 17.5+ramp(-0.075 1)", "flowmeter\nelement = 1", "lwgate");
    assert_good(measure(&rig).readings[0], 0.21, 0.01);
    assert_int_equal(measure(&rig).readings[0].quality, QUALITY_NO_SIGNAL);
    rig_close(&rig);
}

static void an_a2057_is_woken_with_a_source_and_given_time(void **state)
{
    static const char *const instruments[] = {"adc\ncommands = 0x10", "voltmeter", "waveform",
                                              "waveform\ncommand = 0x10"};
    for (size_t i = 0; i < 2 * ARRAY_LEN(instruments); i++) {
        struct rig rig = open_head("A2057\nvalues = 3.3", instruments[i / 2], sequences[i % 2]);
        for (int reading = 0; reading < 3; reading++)
            assert_good(measure(&rig).readings[0], 3.3, 0.0003);
        rig_close(&rig);
    }
}

static void an_adc_reads_the_same_beside_a_railed_input(void **state)
{
    struct rig alone = open_head("A2053\nvalues = open 20", "adc\ncommands = 0x1000", "lwgate");
    struct rig beside =
        open_head("A2053\nvalues = open 20", "adc\ncommands = 0x0800 0x1000", "lwgate");
    double expected = measure(&alone).readings[0].value;
    for (int reading = 0; reading < 2; reading++)
        assert_good(measure(&beside).readings[1], expected, 0.002);
    rig_close(&alone);
    rig_close(&beside);
}

static void a_waveform_waits_out_the_offset_after_a_rail(void **state)
{
    struct rig rig =
        open_head("A2053\nvalues = 20\n[fault]\ndevice = h\nkind = railed\nduration = 50ms",
                  "waveform\ncommand = 0x0800", "lwgate");
    for (int burst = 0; burst < 8; burst++)
        assert_int_equal(measure(&rig).readings[0].quality,
                         burst < 6 ? QUALITY_OUT_OF_RANGE : QUALITY_GOOD);
    rig_close(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(healthy_elements_are_true_whichever_others_are_open_or_shorted),
        cmocka_unit_test(pauses_between_blocks_never_make_a_wrong_temperature_good),
        cmocka_unit_test(an_open_sensor_costs_no_retake_once_it_is_known),
        cmocka_unit_test(the_flowmeter_refuses_only_what_the_rail_hides),
        cmocka_unit_test(the_flowmeter_accepts_a_little_heat_left_over_but_not_much),
        cmocka_unit_test(an_a2057_is_woken_with_a_source_and_given_time),
        cmocka_unit_test(an_adc_reads_the_same_beside_a_railed_input),
        cmocka_unit_test(a_waveform_waits_out_the_offset_after_a_rail),
    };
    return RUN_TESTS(tests);
}
