#include "tests/unit/unit.h"

#include "adapters/shm/schedule.h"
#include "gateway/config/instrument.h"

#define FIRST INT64_C(28000000000) /* a slot */

static struct block_schedule schedule;
static struct due_block due;
static nanos clock_step;

static int set_up(void **state)
{
    clock_step = 0;
    block_schedule_init(&schedule, 2, 0, FIRST * BLOCK_TIME);
    return 0;
}

static int tear_down(void **state)
{
    block_schedule_free(&schedule);
    return 0;
}

static bool take_at(nanos now)
{
    return block_schedule_take(&schedule, now, FIRST * BLOCK_TIME + now + clock_step, &due);
}

static bool add(uint32_t channel, int64_t slot)
{
    return block_schedule_add(&schedule, channel, &(struct fast_block){.slot = slot, .count = 1});
}

static void a_block_waits_for_its_end_and_its_bursts(void **state)
{
    assert_true(add(0, FIRST));
    assert_false(take_at(BLOCK_TIME + 30 * MILLISECOND));
    assert_true(add(1, FIRST));
    assert_true(take_at(BLOCK_TIME + 31 * MILLISECOND));
    assert_int_equal(due.slot, FIRST);
    assert_true(add(0, FIRST + 1) && add(1, FIRST + 1));
    assert_false(take_at(2 * BLOCK_TIME - 1));
    assert_true(take_at(2 * BLOCK_TIME));
}

static void a_missing_burst_delays_a_block_only_so_long(void **state)
{
    assert_true(add(0, FIRST) && add(0, FIRST + 1));
    assert_true(take_at(BLOCK_TIME + BURST_GRACE));
    assert_int_equal(due.bursts[0].slot, FIRST);
    assert_int_not_equal(due.bursts[1].slot, FIRST);
    assert_false(add(1, FIRST));
    assert_false(add(1, FIRST + 3));
}

static void a_stall_skips_all_but_the_last_two_blocks(void **state)
{
    nanos now = 10 * BLOCK_TIME + BURST_GRACE;
    assert_true(take_at(now));
    assert_int_equal(due.skipped, 8);
    assert_true(take_at(now));
    assert_int_equal(due.slot, FIRST + 9);
    assert_int_equal(due.skipped, 0);
    assert_false(take_at(now));
}

static void a_step_of_the_wall_clock_neither_skips_nor_stalls(void **state)
{
    for (int hours = -1; hours <= 1; hours += 2) {
        clock_step = hours * 3600 * SECOND;
        nanos now = (hours + 2) * SECOND;
        assert_false(take_at(now));
        assert_true(take_at(now + 2 * BLOCK_TIME));
        assert_int_equal(due.skipped, 0);
        assert_int_equal(due.slot, FIRST + (now + clock_step) / BLOCK_TIME);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_block_waits_for_its_end_and_its_bursts, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_missing_burst_delays_a_block_only_so_long, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_stall_skips_all_but_the_last_two_blocks, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_step_of_the_wall_clock_neither_skips_nor_stalls, set_up,
                                        tear_down),
    };
    return RUN_TESTS(tests);
}
