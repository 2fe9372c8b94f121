/* recover_sockets, on simulated hardware and simulated time. */
#include <string.h>

#include "gateway/storage/journal.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

#define RECOVERING(sockets) "[driver d]\naddress = sim\nrecover_sockets = " sockets "\n"
#define ON_SOCKET "driver = d\nsocket = 1\n"
#define THERMOMETER                                                                  \
    "[device h]\nmodel = A2053\nrepeater = yes\nvalues = 20\nbranch = 1\n" ON_SOCKET \
    "[instrument t]\ntype = thermometer\nelements = 1\n" ON_SOCKET
#define FAULT(kind) "[fault f]\nkind = " kind "\ndevice = h\nstart = 5s\n"
#define HOUR (3600 * SECOND)

static uint64_t tries(const struct running *running)
{
    return counted(running, "engine", "socket_power_cycles");
}

static unsigned entries_with(const struct running *running, const char *text)
{
    const struct journal *journal = engine_journal(running->engine);
    unsigned count = 0;
    for (const struct journal_entry *entry = journal_before(journal, UINT64_MAX); entry;
         entry = journal_before(journal, entry->id))
        count += entry->kind == JOURNAL_RECOVERY && strstr(entry->text, text) ? entry->count : 0;
    return count;
}

static void every_kind_of_head_comes_back(void **state)
{
#define HANGING(model, type)                                       \
    RECOVERING("1")                                                \
    "[device h]\nrepeater = yes\n" ON_SOCKET "model = " model "\n" \
    "[instrument t]\nperiod = 20s\n" ON_SOCKET "type = " type "\n" FAULT("hung")
    static const char *const sites[] = {
        HANGING("A2053\nvalues = 20", "thermometer\nelements = 1"),
        HANGING("A2057\nvalues = 1", "voltmeter\nelements = 1\noutputs = 3"),
        HANGING("A2065", "inclinometer"),
        HANGING("A2048\nspots = 1200 900 2100 1500", "bcam"),
    };
    for (size_t i = 0; i < ARRAY_LEN(sites); i++) {
        struct running running = running_start(sites[i]);
        run_for(&running, 22 * SECOND);
        assert_true(engine_health(running.engine) & HEALTH_NOT_GOOD);
        run_for(&running, 8 * SECOND);
        assert_false(engine_health(running.engine) & HEALTH_NOT_GOOD);
        assert_int_equal(entries_with(&running, "try 1 of 5"), 1);
        assert_int_equal(entries_with(&running, "answers again"), 1);
        assert_int_equal(tries(&running), 1);
        running_stop(&running);
    }
}

static void a_dead_head_gets_five_tries_ever_more_slowly(void **state)
{
    static const char text[] = RECOVERING("1") THERMOMETER "period = 10s\n" FAULT("unplugged");
    static const int by_second[] = {20, 60, 600, 3600, 7200};
    struct running running = running_start(text);
    nanos began = clock_now();
    for (size_t i = 0; i < ARRAY_LEN(by_second); i++) {
        run_for(&running, began + by_second[i] * SECOND - clock_now());
        assert_int_equal(tries(&running), i + 1);
        running_reload(&running, text);
    }
    run_for(&running, HOUR);
    assert_int_equal(tries(&running), 5);
    assert_int_equal(entries_with(&running, "all its tries"), 1);
    running_stop(&running);
}

static void a_head_that_has_answered_for_a_while_has_its_tries_again(void **state)
{
    struct running running =
        running_start(RECOVERING("1") THERMOMETER FAULT("hung") "every = 100s\n");
    run_for(&running, 720 * SECOND);
    assert_int_equal(entries_with(&running, "try 1 of 5"), 8);
    assert_int_equal(quality_of(&running, "t.1"), QUALITY_GOOD);
    running_stop(&running);
}

static void nothing_is_tried_unless_the_socket_is_ours_to_switch(void **state)
{
    static const struct operation switches[] = {{.kind = OPERATION_POWER},
                                                {.kind = OPERATION_POWER, .device = 0x11},
                                                {.kind = OPERATION_RUN},
                                                {.kind = OPERATION_SERVICE}};
    for (size_t i = 0; i < ARRAY_LEN(switches); i++) {
        struct running running = running_start(RECOVERING("1") THERMOMETER FAULT("unplugged"));
        struct operation operation = switches[i];
        run_for(&running, 7 * SECOND);
        assert_int_equal(quality_of(&running, "t.1"), QUALITY_NO_DEVICE);
        operation.value = OPERATION_OFF;
        assert_int_equal(operate(&running, operation), RESULT_DONE);
        operate(&running, acquiring(&running, "t"));
        run_for(&running, 60 * SECOND);
        assert_int_equal(tries(&running), 0);
        operation.value = OPERATION_ON;
        operate(&running, operation);
        run_for(&running, 6 * SECOND);
        assert_int_equal(tries(&running), 1);
        running_stop(&running);
    }
}

static void other_faults_and_other_sockets_cause_no_try(void **state)
{
    static const char *const sites[] = {
        RECOVERING("2") THERMOMETER FAULT("hung"),
        RECOVERING("1") THERMOMETER FAULT("railed"),
        RECOVERING("1") THERMOMETER "[fault f]\nkind = frozen-ram\ndriver = d\nstart = 5s\n",
    };
    for (size_t i = 0; i < ARRAY_LEN(sites); i++) {
        struct running running = running_start(sites[i]);
        run_for(&running, 30 * SECOND);
        assert_int_not_equal(quality_of(&running, "t.1"), QUALITY_GOOD);
        assert_int_equal(tries(&running), 0);
        running_stop(&running);
    }
}

/* The voltmeter's input is wired to its analog output, so it shows whether that was sent again. */
#define NEIGHBOURS                                                                         \
    "[device n]\nmodel = A2053\nvalues = 25\nbranch = 2\n" ON_SOCKET                       \
    "[instrument n]\ntype = thermometer\nelements = 1\nbranch = 2\nperiod = 0\n" ON_SOCKET \
    "[device v]\nmodel = A2057\nvalues = 1\nvolts_per_code = 0.02\nbranch = 3\n" ON_SOCKET \
    "[instrument v]\ntype = voltmeter\nelements = 1\nbranch = 3\nanalog_outputs = 100 0\n" \
    "period = 0\nmax_age = 10s\n" ON_SOCKET

static void the_neighbours_never_give_a_wrong_good_value(void **state)
{
    struct running running = running_start(RECOVERING("1") THERMOMETER NEIGHBOURS FAULT("hung"));
    nanos end = clock_now() + 12 * SECOND, tried = 0;
    for (; clock_now() < end; loop_turn_briefly(running.loop)) {
        tried = tried || !tries(&running) ? tried : clock_now();
        if (tried && clock_now() < tried + 700 * MILLISECOND)
            assert_int_equal(quality_of(&running, "v.dac1"), QUALITY_WAITING);
        if (quality_of(&running, "n.1") == QUALITY_GOOD)
            assert_near(channel_named(&running, "n.1")->value, 25, 0.02);
        if (quality_of(&running, "v.1") == QUALITY_GOOD)
            assert_near(channel_named(&running, "v.1")->value, 3, 0.01);
    }
    assert_int_equal(tries(&running), 1);
    assert_false(engine_health(running.engine) & HEALTH_NOT_GOOD);
    running_stop(&running);
}

static void a_reload_or_a_stop_may_come_in_the_middle(void **state)
{
    static const char *const reloads[] = {NULL,
                                          RECOVERING("1") THERMOMETER NEIGHBOURS FAULT("hung"),
                                          "[driver d]\naddress = sim\n" THERMOMETER NEIGHBOURS};
    for (size_t i = 0; i < ARRAY_LEN(reloads); i++) {
        struct running running =
            running_start(RECOVERING("1") THERMOMETER NEIGHBOURS FAULT("hung"));
        for (nanos end = clock_now() + 12 * SECOND; !tries(&running) && clock_now() < end;)
            loop_turn_briefly(running.loop);
        run_for(&running, 200 * MILLISECOND);
        assert_int_equal(quality_of(&running, "v.1"), QUALITY_WAITING);
        if (reloads[i]) {
            running_reload(&running, reloads[i]);
            run_for(&running, 4 * SECOND);
            assert_false(engine_health(running.engine) & HEALTH_NOT_GOOD);
            assert_near(channel_named(&running, "v.1")->value, 3, 0.01);
        }
        running_stop(&running);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_kind_of_head_comes_back),
        cmocka_unit_test(a_dead_head_gets_five_tries_ever_more_slowly),
        cmocka_unit_test(a_head_that_has_answered_for_a_while_has_its_tries_again),
        cmocka_unit_test(nothing_is_tried_unless_the_socket_is_ours_to_switch),
        cmocka_unit_test(other_faults_and_other_sockets_cause_no_try),
        cmocka_unit_test(the_neighbours_never_give_a_wrong_good_value),
        cmocka_unit_test(a_reload_or_a_stop_may_come_in_the_middle),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
