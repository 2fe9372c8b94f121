/* Instruments on heads that drift and need waking, left to the engine's own schedule in simulated
 * time. */
#include <math.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

#define RUNNING_TIME (6 * SECOND)

struct watch {
    struct observer observer;
    unsigned blocks, short_blocks;
    double worst_volts; /* of any sample, from the planted 3.3 V */
};

static void on_block(void *context, const struct instrument_config *instrument,
                     const struct fast_block *block)
{
    struct watch *watch = context;
    watch->blocks++;
    watch->short_blocks += block->count < instrument->fast_count;
    for (uint32_t i = 0; i < block->count; i++)
        watch->worst_volts =
            fmax(watch->worst_volts, fabs(block->samples[i] * VOLTS_PER_COUNT - 3.3));
}

/* From its first reading on, the channel must stay good and true. */
static struct watch run(const char *text, uint32_t channel, double planted, double tolerance)
{
    struct watch watch = {.observer = {.block_measured = on_block, .context = &watch}};
    struct running running = running_start(text);
    struct engine *engine = running.engine;
    engine_observe(engine, &watch.observer);
    for (nanos end = clock_now() + RUNNING_TIME; clock_now() < end; loop_turn(running.loop))
        if (engine_channel(engine, channel)->readings)
            assert_near(engine_channel(engine, channel)->value, planted, tolerance);
    assert_true(engine_channel(engine, channel)->readings >= 3);
    engine_unobserve(engine, &watch.observer);
    running_stop(&running);
    return watch;
}

static void an_open_sensor_neither_falsifies_nor_ages_its_neighbours_at_period_0(void **state)
{
    static const struct {
        const char *type;
        double planted, tolerance;
    } cases[] = {{"thermometer", 45, 0.02},
                 {"gauge", 45, 0.02},
                 {"thermometer\nsequence = makers", 45, 0.02},
                 {"gauge\nsequence = makers", 45, 0.02},
                 {"adc\ncommands = 0x0800 0x1000", -7.335, 0.005}};
    for (size_t i = 0; i < 2 * ARRAY_LEN(cases); i++) {
        char text[400];
        run(text_format(text, sizeof text,
                        DRIVER "link_rate = 160000\n"
                               "[device h]\ndriver = d\nsocket = 1\nmodel = A2053\ndrift = %s\n"
                               "values = open 45 short open\n"
                               "[instrument x]\ndriver = d\nsocket = 1\nperiod = 0\ntype = %s\n",
                        i % 2 ? "slow" : "usual", cases[i / 2].type),
            1, cases[i / 2].planted, cases[i / 2].tolerance);
    }
}

static void a_waveform_misses_no_block_and_no_sample_shows_the_waking(void **state)
{
    static const struct {
        const char *driver, *waveform;
        unsigned most_short;
    } cases[] = {{"hold = always", "", 1},
                 {"hold = always", "rate = 16384", 1},
                 {"hold = always\nround_trip = 2ms", "command = 0x10", 1},
                 {"hold = share\nround_trip = 2ms", "", 4},
                 {"hold = share", "sequence = makers", 0}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char text[400];
        struct watch watch = run(
            text_format(text, sizeof text,
                        DRIVER "link_rate = 160000\n%s\n"
                               "[device h]\ndriver = d\nsocket = 1\nmodel = A2057\nvalues = 3.3\n"
                               "[instrument x]\ndriver = d\nsocket = 1\ntype = waveform\n%s\n",
                        cases[i].driver, cases[i].waveform),
            0, 3.3, 0.0003);
        assert_in_range(watch.blocks, RUNNING_TIME / BLOCK_TIME - 2, RUNNING_TIME / BLOCK_TIME);
        assert_in_range(watch.short_blocks, 0, cases[i].most_short);
        assert_near(watch.worst_volts, 0, 0.0003);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_open_sensor_neither_falsifies_nor_ages_its_neighbours_at_period_0),
        cmocka_unit_test(a_waveform_misses_no_block_and_no_sample_shows_the_waking),
    };
    return RUN_TESTS(tests);
}
