/* A kind of source that the gateway does not know works beside those that it does. */
#include "tests/unit/running.h"
#include "tests/unit/trial_source.h"

#define SITE DRIVER HEAD RTD "[computed twice]\nformula = 2 * {box.s}\n"

static struct config *config_with(const struct source_kind *kind, const char *text)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    const struct source_kind *kinds[8] = {kind};
    for (size_t i = 0; source_kinds[i]; i++)
        kinds[i + 1] = source_kinds[i];
    struct diag diag = {.file = "a.conf"};
    struct config *config = config_parse(
        text, strlen(text), &(struct catalogue){no_adapters, instrument_types, kinds}, &diag);
    diag_print(&diag, stderr);
    return must(config);
}

static struct config *config_with_uptime(const char *text)
{
    return config_with(&uptime_kind, text);
}

static const char *cause_of(const struct running *running, const char *channel)
{
    return engine_source(running->engine, channel_named(running, channel)->config->source).cause;
}

static void it_is_measured_stopped_and_used_in_formulas(void **state)
{
    struct running running =
        running_on(loop_new_simulated(), config_with_uptime(SITE "[uptime box]\n"));
    assert_string_equal(cause_of(&running, "box.s"), "not measured yet");
    run_for(&running, 10 * SECOND);
    assert_near(channel_named(&running, "twice")->value, 2 * to_seconds(clock_now()), 2.1);
    assert_true(channel_named(&running, "box.s")->config->max_age == 4 * SECOND);
    operate(&running, (struct operation){.kind = OPERATION_RUN, .value = OPERATION_OFF});
    run_for(&running, 10 * SECOND);
    assert_int_equal(quality_of(&running, "twice"), QUALITY_STOPPED);
    assert_string_equal(cause_of(&running, "box.s"), "periodic acquisition was stopped");
    running_stop(&running);
}

static void a_request_for_it_outlives_a_reload(void **state)
{
    struct running running = running_on(loop_new_simulated(),
                                        config_with_uptime(SITE "[uptime box]\nperiod = manual\n"));
    struct operation acquire = acquiring(&running, "box");
    assert_int_equal(caller_start(running.caller, &acquire, NULL), RESULT_PENDING);
    running_reload_with(&running,
                        config_with_uptime(SITE "[uptime box]\nperiod = manual\nnumber = 7\n"));
    assert_true(engine_instrument(running.engine, 7).requested);
    assert_int_equal(await_result(&running), RESULT_DONE);
    assert_int_equal(quality_of(&running, "box.s"), QUALITY_GOOD);
    assert_int_equal(operate(&running, (struct operation){.kind = OPERATION_OUTPUTS, .target = 7}),
                     RESULT_BAD_REQUEST);
    running_stop(&running);
}

static bool load_only_a_name(struct loader *loader, struct source_config *source)
{
    source->channel_count = 1;
    source->channels = arena_alloc(&loader->config->arena, 1, sizeof *source->channels);
    source->channels[0] = plain_channel;
    source->channels[0].name = source->name;
    return true;
}

static void its_unit_and_origin_have_defaults(void **state)
{
    static const struct source_kind bare = {.section = "bare", .load = load_only_a_name};
    struct config *config = config_with(&bare, DRIVER HEAD RTD "[bare count]\n");
    const struct channel_config *channel = config_find_channel(config, "count");
    assert_non_null(channel->unit);
    assert_string_equal(channel->unit, "");
    assert_string_equal(channel->source->origin, "bare");
    config_release(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_is_measured_stopped_and_used_in_formulas),
        cmocka_unit_test(a_request_for_it_outlives_a_reload),
        cmocka_unit_test(its_unit_and_origin_have_defaults),
    };
    return RUN_TESTS(tests);
}
