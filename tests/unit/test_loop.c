/* The loop in simulated and in real time, and its threads. */
#include <semaphore.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "gateway/base/buffered_socket.h"
#include "tests/unit/unit.h"

static void note_time(void *context)
{
    *(nanos *)context = clock_now();
}

static void do_nothing(void *context)
{
}

static void a_day_passes_in_one_turn(void **state)
{
    struct loop *loop = loop_new_simulated();
    nanos start = clock_now(), day = 86400 * SECOND, early = 0, late = 0;
    struct timer *second = timer_new(loop, note_time, &late);
    struct timer *first = timer_new(loop, note_time, &early);
    timer_after(second, 2 * day);
    timer_after(first, day);
    loop_turn(loop);
    assert_int_equal(early, start + day);
    assert_int_equal(late, 0);
    loop_turn(loop);
    assert_int_equal(late, start + 2 * day);
    timer_free(first);
    timer_free(second);
    loop_free(loop);
}

static void real_timers_fire_in_order_and_never_early(void **state)
{
    enum { COUNT = 200 };
    struct loop *loop = loop_new();
    struct timer *timers[COUNT];
    nanos due[COUNT], fired[COUNT] = {0}, start = clock_now() + 100 * MILLISECOND;
    unsigned seed = 1;
    for (int i = 0; i < COUNT; i++) {
        timers[i] = timer_new(loop, note_time, &fired[i]);
        due[i] = NEVER;
    }
    for (int step = 0; step < 5 * COUNT; step++) {
        int i = rand_r(&seed) % COUNT;
        due[i] = step % 4 ? start + rand_r(&seed) % (20 * MILLISECOND) : NEVER;
        timer_at(timers[i], due[i]);
    }
    bool were_set_in_time = clock_now() < start;
    int turns = 0;
    for (int i = 0; i < COUNT; i++)
        for (; due[i] != NEVER && !fired[i]; turns++)
            loop_turn(loop);
    assert_in_range(turns, 1, COUNT); /* it sleeps between them */
    for (int i = 0; i < COUNT; i++) {
        assert_true(due[i] == NEVER ? !fired[i] : fired[i] >= due[i]);
        for (int j = 0; were_set_in_time && j < COUNT; j++)
            assert_false(fired[j] && due[i] < due[j] && fired[i] > fired[j]);
        timer_free(timers[i]);
    }
    loop_free(loop);
}

struct repeater {
    struct timer *timer;
    int count;
};

static void repeat_at_once(void *context)
{
    struct repeater *repeater = context;
    repeater->count++;
    timer_at(repeater->timer, 0);
}

static void a_timer_that_sets_itself_fires_once_in_a_turn(void **state)
{
    struct loop *loop = loop_new();
    struct repeater repeater = {.timer = timer_new(loop, repeat_at_once, &repeater)};
    timer_at(repeater.timer, 0);
    for (int turn = 1; turn <= 3; turn++) {
        loop_turn(loop);
        assert_int_equal(repeater.count, turn);
    }
    timer_free(repeater.timer);
    loop_free(loop);
}

static void time_waits_for_input_and_for_offloaded_work(void **state)
{
    struct loop *loop = loop_new_simulated();
    nanos start = clock_now(), fired = 0, worked = 0, heard = 0;
    int pair[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), 0);
    struct buffered_socket *near = socket_new(loop, pair[0], do_nothing, NULL);
    struct buffered_socket *far = socket_new(loop, pair[1], note_time, &heard);
    struct timer *timer = timer_new(loop, note_time, &fired);
    timer_after(timer, SECOND);
    socket_write(near, "x", 1);
    socket_flush(near);
    loop_offload(loop, WORK_IMAGES, do_nothing, note_time, &worked);
    loop_turn(loop);
    loop_turn(loop);
    assert_in_range(worked, start, start + MILLISECOND);
    assert_in_range(heard, start, start + MILLISECOND);
    assert_int_equal(fired, 0);
    timer_free(timer);
    socket_free(near);
    socket_free(far);
    loop_free(loop);
}

static void wait_for_leave(void *context)
{
    sem_wait(context);
}

static void a_blocked_thread_holds_up_no_other_and_gives_work_back(void **state)
{
    struct loop *loop = loop_new();
    nanos withdrawn = 0, saved = 0, elsewhere = 0;
    sem_t leave;
    sem_init(&leave, 0, 0);
    loop_offload_for(loop, WORK_IMAGES, "a", wait_for_leave, do_nothing, &leave);
    loop_offload_for(loop, WORK_IMAGES, "a", note_time, note_time, &withdrawn);
    loop_offload_for(loop, WORK_IMAGES, "b", do_nothing, note_time, &elsewhere);
    loop_offload(loop, WORK_STATE, do_nothing, note_time, &saved);
    while (!saved || !elsewhere)
        loop_turn(loop);
    assert_false(loop_withdraw(loop, WORK_STATE, &saved));
    assert_true(loop_withdraw(loop, WORK_IMAGES, &withdrawn));
    sem_post(&leave);
    loop_free(loop);
    assert_int_equal(withdrawn, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_day_passes_in_one_turn),
        cmocka_unit_test(real_timers_fire_in_order_and_never_early),
        cmocka_unit_test(a_timer_that_sets_itself_fires_once_in_a_turn),
        cmocka_unit_test(time_waits_for_input_and_for_offloaded_work),
        cmocka_unit_test(a_blocked_thread_holds_up_no_other_and_gives_work_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
