/* A type that does not say what it expects is rehearsed with the head of its example. */
#include <math.h>

#include "gateway/config/rehearsal.h"
#include "tests/unit/running.h"
#include "tests/unit/trial_type.h"

#define TRIAL(name, socket) "[instrument " name "]\ntype = trial\ndriver = d\nsocket = " socket "\n"

static void a_new_type_reads_good_with_values_of_its_own(void **state)
{
    struct diag diag;
    assert_true(rehearsal_begin(NULL));
    struct config *config =
        parse_with((const struct instrument_type *[]){&type_trial, NULL},
                   "[driver d]\naddress = 127.0.0.1:1\n" TRIAL("a", "1") TRIAL("b", "2"), &diag);
    rehearsal_end();
    assert_non_null(config);
    assert_true(config->relays[0]->simulated);
    struct running running = running_on(loop_new_simulated(), config);
    for (nanos end = clock_now() + 2 * SECOND; clock_now() < end;)
        loop_turn(running.loop);
    const struct channel *a = engine_channel(running.engine, 0);
    const struct channel *b = engine_channel(running.engine, 1);
    assert_true(channel_is_good(a) && channel_is_good(b));
    assert_true(fabs(a->value - 3.35) < 0.06 && fabs(b->value - 3.35) < 0.06);
    assert_true(fabs(a->value - b->value) > 0.001);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_new_type_reads_good_with_values_of_its_own),
    };
    return RUN_TESTS(tests);
}
