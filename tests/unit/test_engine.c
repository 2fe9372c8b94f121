/* The engine with an instrument that it has never heard of. */
#include "gateway/engine/control.h"
#include "gateway/engine/operations.h"
#include "gateway/lwdaq/instruments/samples.h"
#include "proto/heads.h"
#include "tests/unit/site.h"

/* An auto-ranging voltmeter: its second step depends on what its first one read. */
static enum step_status ranging_step(struct step *step)
{
    double *gain = step->state;
    const uint8_t *bytes = step->bytes;
    double volts = step->number ? take_block(&bytes, 4).mean * VOLTS_PER_COUNT : 0;
    if (step->number == 2) {
        step_set(step, 0, volts / *gain);
        step_set(step, 1, *gain);
        return STEP_FINISHED;
    }
    *gain = step->number == 1 && volts < 0.8 ? A2057_GAIN : 1;
    jobs_select(&step->jobs, step->device, TYPE_NULL);
    jobs_seek(&step->jobs, 0);
    jobs_block(&step->jobs, A2057_INPUT_1 | (*gain > 1 ? A2057_HIGH_GAIN : 0), WAKING_TIME,
               (struct sampling){.count = 4});
    jobs_fetch(&step->jobs, 0, 8);
    return STEP_SEND_JOBS;
}

static enum step_status endless_step(struct step *step)
{
    jobs_select(&step->jobs, step->device, TYPE_NULL);
    return STEP_SEND_JOBS;
}

static void describe(struct instrument_description *description)
{
    declare_channel(description, "V", "volts");
    declare_channel(description, "", "gain");
}

static const struct instrument_type ranging = {.name = "ranging",
                                               .state_size = sizeof(double),
                                               .describe = describe,
                                               .step = ranging_step,
                                               .head_check = HEAD_CHECK_PROBE,
                                               .power_check = POWER_CHECK_REPEAT};
static const struct instrument_type endless = {.name = "endless",
                                               .uses_pool = true,
                                               .describe = describe,
                                               .step = endless_step,
                                               .head_check = HEAD_CHECK_PROBE,
                                               .power_check = POWER_CHECK_REPEAT};

#define ON_SOCKET(name, type, socket, volts)                                                  \
    "[device " name "]\ndriver = d\nmodel = A2057\nsocket = " socket "\nvalues = " volts "\n" \
    "[instrument " name "]\ndriver = d\ntype = " type "\nsocket = " socket "\n"

struct bench {
    struct loop *loop;
    struct engine *engine;
    struct caller *caller;
};

static int set_up(void **state)
{
    static const struct instrument_type *const types[] = {&ranging, &endless, NULL};
    static const struct adapter_config bus = {.label = "test", .access = ACCESS_CONTROL};
    static struct bench bench;
    struct diag diag;
    struct config *config = must(parse_with(types,
                                            DRIVER ON_SOCKET("small", "ranging", "1", "0.1234")
                                                ON_SOCKET("large", "ranging", "2", "7")
                                                    ON_SOCKET("stuck", "endless", "3", "1"),
                                            &diag));
    bench.loop = loop_new();
    bench.engine =
        must(engine_start(bench.loop, config, &(struct engine_options){.serve = false}, &diag));
    bench.caller = caller_new(bench.engine, &bus, NULL, NULL);
    config_release(config);
    *state = &bench;
    return 0;
}

static int tear_down(void **state)
{
    struct bench *bench = *state;
    caller_free(bench->caller);
    engine_stop(bench->engine);
    loop_free(bench->loop);
    return 0;
}

static enum result_code operate(struct bench *bench, struct operation operation)
{
    assert_int_equal(caller_start(bench->caller, &operation, NULL), RESULT_PENDING);
    assert_int_equal(caller_start(bench->caller, &operation, NULL), RESULT_BUSY);
    while (caller_code(bench->caller) == RESULT_PENDING)
        loop_turn(bench->loop);
    return caller_code(bench->caller);
}

static void a_second_step_uses_the_bytes_of_the_first(void **state)
{
    struct bench *bench = *state;
    for (uint16_t target = 0; target < 2; target++)
        assert_int_equal(
            operate(bench, (struct operation){.kind = OPERATION_ACQUIRE, .target = target}),
            RESULT_DONE);
    assert_near(engine_channel(bench->engine, 0)->value, 0.1234, 0.00002);
    assert_near(engine_channel(bench->engine, 1)->value, 11, 0);
    assert_near(engine_channel(bench->engine, 2)->value, 7, 0.0002);
    assert_near(engine_channel(bench->engine, 3)->value, 1, 0);
    assert_int_equal(engine_channel(bench->engine, 0)->readings, 1);
}

static void the_engine_puts_to_sleep_what_an_instrument_leaves_awake(void **state)
{
    struct bench *bench = *state;
    size_t length;
    operate(bench, (struct operation){.kind = OPERATION_ACQUIRE, .target = 1});
    operate(bench, (struct operation){.kind = OPERATION_JOB, .device = 0x21, .job = JOB_ADC16});
    assert_memory_equal(caller_result(bench->caller, &length), "\0\0", 2);
    assert_int_equal(length, 2);
}

static void an_instrument_that_never_finishes_is_stopped(void **state)
{
    struct bench *bench = *state;
    assert_int_equal(operate(bench, (struct operation){.kind = OPERATION_ACQUIRE, .target = 2}),
                     RESULT_NOT_GOOD);
    assert_int_equal(engine_channel(bench->engine, 4)->status, 0x37);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_second_step_uses_the_bytes_of_the_first, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(the_engine_puts_to_sleep_what_an_instrument_leaves_awake,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(an_instrument_that_never_finishes_is_stopped, set_up,
                                        tear_down),
    };
    return RUN_TESTS(tests);
}
