/* Device power drops for 100 ms at any moment, also in the middle of a job. In a crate the next
 * request may come only after another driver's picture, by when the power is back. */
#include <math.h>

#include "gateway/base/text.h"
#include "tests/unit/running.h"

enum { READINGS = 120 };

static const char site_form[] =
    "[driver d]\naddress = sim:a\nbase = 0x80000\nlink_rate = 340000\nhold = always\n"
    "[driver beside]\naddress = sim:a\nbase = 0x100000\nhold = always\n"
    "[device hog]\ndriver = beside\nsocket = 1\nmodel = A2056\n"
    "[instrument hog]\ndriver = beside\nsocket = 1\ntype = camera\nperiod = 0\n"
    "bounds = 30 20 40 30\n"
    "[device h]\ndriver = d\nsocket = 1\nmodel = %s\n"
    "[instrument x]\ndriver = d\nperiod = manual\ntype = %s\n"
    "[fault]\ndriver = d\nkind = no-power\nstart = 10s\nduration = 100ms\nevery = %s\n";

struct subject {
    const char *model, *type; /* each with further keys */
    const char *every;        /* how often the power drops */
    double tolerance;
};

/* Each good reading must equal the first, which comes before any fault. */
static void assert_never_wrong(struct subject subject)
{
    char text[1000];
    struct running running = running_start(
        text_format(text, sizeof text, site_form, subject.model, subject.type, subject.every));
    const struct instrument_config *x = config_find_instrument(engine_config(running.engine), "x");
    double truth[MAX_INSTRUMENT_CHANNELS];
    unsigned refused = 0;
    uint32_t seed = 1;
    for (unsigned reading = 0; reading < READINGS; reading++) {
        refused += operate(&running, acquiring(&running, "x")) != RESULT_DONE;
        for (uint32_t i = 0; i < x->channel_count; i++) {
            const struct channel *channel = engine_channel(running.engine, x->channels[i].number);
            if (reading == 0)
                truth[i] = channel->value;
            else if (channel_is_good(channel))
                assert_near(channel->value, truth[i], subject.tolerance);
        }
        run_for(&running, next_random(&seed) % 100 * MILLISECOND);
    }
    assert_in_range(refused, 0, READINGS * 3 / 4);
    assert_true(refused + counted(&running, "engine", "repeated_steps") > 0);
    running_stop(&running);
}

static void a_diagnostic_misses_no_drop_between_its_supply_samples(void **state)
{
    assert_never_wrong((struct subject){"A2053", "diagnostic", "797ms", 0.1});
}

/* Without ambient light, only the readout can go wrong. */
static void a_picture_that_ends_in_dead_rows_is_refused(void **state)
{
    assert_never_wrong(
        (struct subject){"A2056", "camera\nsocket = 1\nsequence = makers", "413ms", 1});
}

/* The tolerance is for a drop between two blocks, which cannot be seen. */
static void power_that_keeps_dropping_does_not_pass_for_zero_volts(void **state)
{
    assert_never_wrong(
        (struct subject){"A2057\nvalues = 3.3 -2", "voltmeter\nsocket = 1", "613ms", 0.02});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_diagnostic_misses_no_drop_between_its_supply_samples),
        cmocka_unit_test(a_picture_that_ends_in_dead_rows_is_refused),
        cmocka_unit_test(power_that_keeps_dropping_does_not_pass_for_zero_volts),
    };
    return RUN_TESTS(tests);
}
