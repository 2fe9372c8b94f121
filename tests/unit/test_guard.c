/* Instrument types as a newcomer might write them. Each is safe, or does not load. */
#include "gateway/base/text.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"
#include "tests/unit/trial_type.h"

#define SITE                                                                                  \
    DRIVER "hold = always\n[device h]\ndriver = d\nsocket = 1\nmodel = A2057\nvalues = 3.3\n" \
           "[instrument x]\ntype = trial\ndriver = d\nsocket = 1\nperiod = manual\n"          \
           "[instrument empty]\ntype = trial\ndriver = d\nsocket = 2\nperiod = manual\n"

/* These make the heads known as A2057s, which are probed by their references. */
#define VOLTMETERS                                                                 \
    "[instrument v1]\ntype = voltmeter\ndriver = d\nsocket = 1\nperiod = manual\n" \
    "[instrument v2]\ntype = voltmeter\ndriver = d\nsocket = 2\nperiod = manual\n"

/* The jobs of step 0, and of step 1 if there is a second list: one letter each. */
static const char *first_jobs, *second_jobs;

static void add_job(struct step *step, char letter)
{
    struct job_list *jobs = &step->jobs;
    switch (letter) {
    case 'h':
        jobs_select(jobs, step->device, TYPE_NULL);
        break;
    case 'o':
        jobs_select(jobs, (struct job_target){.place.device = 0x31}, TYPE_NULL);
        break;
    case '0':
    case '8':
        jobs_seek(jobs, (uint32_t)(letter - '0'));
        break;
    case 'b':
        jobs_block(jobs, A2057_INPUT_1, WAKING_TIME, USUAL_BLOCK);
        break;
    case 's':
        jobs_sample(jobs, USUAL_BLOCK);
        break;
    case 'f':
    case 'F':
        jobs_fetch(jobs, 0, (letter == 'f' ? 2 : 4) * USUAL_BLOCK.count);
        break;
    case 'r':
        jobs_read(jobs, REG_LOOP_TIMER);
        break;
    case 't':
        jobs_begin_timed(jobs);
        jobs_timed(jobs, JOB_DELAY, MILLISECOND);
        jobs_end_timed(jobs);
        break;
    default:
        jobs_sleep(jobs);
    }
}

static enum step_status scripted_step(struct step *step)
{
    const char *letters = step->number == 0 ? first_jobs : step->number == 1 ? second_jobs : NULL;
    if (!letters) {
        assert_int_equal(step->length, 2 * USUAL_BLOCK.count);
        return trial_step(step);
    }
    while (*letters)
        add_job(step, *letters++);
    return STEP_SEND_JOBS;
}

static const struct instrument_type *const *types_with(enum head_check head, enum power_check power,
                                                       enum step_status (*step)(struct step *))
{
    static struct instrument_type type;
    static const struct instrument_type *const types[] = {&type, &type_voltmeter, NULL};
    type = type_trial;
    type.head_check = head;
    type.power_check = power;
    type.step = step;
    return types;
}

static struct running start(const struct instrument_type *const *types, const char *text)
{
    struct diag diag;
    struct config *config = must(parse_with(types, text, &diag));
    diag_clear(&diag);
    return running_on(loop_new_simulated(), config);
}

static void expect_refusal(const struct instrument_type *const *types, const char *cause)
{
    struct diag diag;
    assert_null(parse_with(types, SITE, &diag));
    const char *error = diag_first_error(&diag, NULL);
    if (!strstr(error, "trial") || !strstr(error, cause))
        fail_msg("expected '%s', but got: %s", cause, error);
    diag_clear(&diag);
}

static void expect_true_readings(const struct instrument_type *const *types)
{
    static const char *const sites[] = {SITE, SITE VOLTMETERS};
    for (size_t i = 0; i < ARRAY_LEN(sites); i++) {
        struct running running = start(types, sites[i]);
        assert_int_equal(operate(&running, acquiring(&running, "x")), RESULT_DONE);
        assert_near(channel_named(&running, "x.volts")->value, 3.3, 0.001);
        assert_int_equal(operate(&running, acquiring(&running, "empty")), RESULT_NOT_GOOD);
        assert_int_equal(quality_of(&running, "empty.volts"), QUALITY_NO_DEVICE);
        running_stop(&running);
    }
}

static void a_short_type_reads_its_head_and_not_an_empty_socket(void **state)
{
    expect_true_readings(types_with(HEAD_CHECK_PROBE, POWER_CHECK_REPEAT, trial_step));
}

static void a_type_without_both_checks_does_not_load(void **state)
{
    expect_refusal(types_with(HEAD_CHECK_UNSTATED, POWER_CHECK_UNSTATED, trial_step), "head_check");
    expect_refusal(types_with(HEAD_CHECK_UNSTATED, POWER_CHECK_REPEAT, trial_step), "head_check");
    expect_refusal(types_with(HEAD_CHECK_PROBE, POWER_CHECK_UNSTATED, trial_step), "power_check");
    expect_refusal(types_with(HEAD_CHECK_NO_HEAD, POWER_CHECK_REPEAT, trial_step), "has a socket");
    expect_refusal(types_with(HEAD_CHECK_PROBE, POWER_CHECK_NO_HEAD, trial_step), "has a socket");
}

static void a_check_that_the_step_only_claims_gives_no_good_reading(void **state)
{
    for (int claims_head = 0; claims_head < 2; claims_head++) {
        struct running running =
            start(types_with(claims_head ? HEAD_CHECK_IN_STEP : HEAD_CHECK_PROBE,
                             claims_head ? POWER_CHECK_REPEAT : POWER_CHECK_IN_STEP, trial_step),
                  SITE);
        assert_int_equal(operate(&running, acquiring(&running, "x")), RESULT_NOT_GOOD);
        assert_non_null(strstr(caller_cause(running.caller), "did not check"));
        running_stop(&running);
    }
}

static void jobs_in_any_order_work_or_are_refused(void **state)
{
    static const struct {
        const char *jobs, *cause;
    } cases[] = {{"h0bzf", NULL},
                 {"h0bfz", NULL},
                 {"hbf", NULL},
                 {"hbbfzz", NULL},
                 {"hfbz", "before it has stored"},
                 {"hbzF", "has not stored"},
                 {"hbz", "does not fetch"},
                 {"hsf", "has not woken"},
                 {"hbzsf", "has put to sleep"},
                 {"hb0bf", "one after another"},
                 {"h8bf", "one after another"},
                 {"hbff", "where the last one ended"},
                 {"hbfr", "after a fetch"},
                 {"htbf", "is timed"},
                 {"hobf", "own head"},
                 {"bf", "does not select"},
                 {"", "does not select"}};
    const struct instrument_type *const *types =
        types_with(HEAD_CHECK_PROBE, POWER_CHECK_REPEAT, scripted_step);
    second_jobs = NULL;
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        first_jobs = cases[i].jobs;
        if (cases[i].cause)
            expect_refusal(types, cases[i].cause);
        else
            expect_true_readings(types);
    }
}

static void wrong_jobs_in_a_later_step_fail_only_the_reading(void **state)
{
    first_jobs = "hbf";
    second_jobs = "hfb";
    struct running running =
        start(types_with(HEAD_CHECK_PROBE, POWER_CHECK_REPEAT, scripted_step), SITE);
    assert_int_equal(operate(&running, acquiring(&running, "x")), RESULT_NOT_GOOD);
    assert_non_null(strstr(caller_cause(running.caller), "sample first"));
    running_stop(&running);
}

static unsigned starts;
static nanos start_times[2];

static enum step_status timed_step(struct step *step)
{
    if (step->number == 0 && starts < ARRAY_LEN(start_times))
        start_times[starts++] = step->now;
    return scripted_step(step);
}

/* A relay that stalls in a short timed part has the measurement begin again. */
static void a_measurement_that_begins_again_keeps_its_time(void **state)
{
    first_jobs = "htbf";
    second_jobs = NULL;
    struct running running =
        start(types_with(HEAD_CHECK_PROBE, POWER_CHECK_IN_STEP, timed_step), SITE);
    unsigned request = 0;
    do {
        assert_in_range(request, 0, 200);
        run_for(&running, SECOND);
        starts = 0;
        simulation_inject_fault(engine_simulation(running.engine),
                                engine_config(running.engine)->drivers[0], FAULT_SILENT,
                                400 * MILLISECOND, request++);
        operate(&running, acquiring(&running, "x"));
    } while (starts < 2);
    assert_true(start_times[0] > 0);
    assert_int_equal(start_times[1], start_times[0]);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_short_type_reads_its_head_and_not_an_empty_socket),
        cmocka_unit_test(a_type_without_both_checks_does_not_load),
        cmocka_unit_test(a_check_that_the_step_only_claims_gives_no_good_reading),
        cmocka_unit_test(jobs_in_any_order_work_or_are_refused),
        cmocka_unit_test(wrong_jobs_in_a_later_step_fail_only_the_reading),
        cmocka_unit_test(a_measurement_that_begins_again_keeps_its_time),
    };
    return RUN_TESTS(tests);
}
