/* When another gateway's marker counts as left behind. */
#include "gateway/lwdaq/relay/driver/tenancy.h"
#include "tests/unit/unit.h"

static const struct tenant self = {.gateway = 1, .run = 1, .stays = true};
static const uint8_t another[MARKER_SIZE] = {'L', 'G', 0, 0, 0, 2, 0, 0, 0, 2, 7};

/* Looks once a second for `seconds`, at a marker that does not change. */
static bool takes_over(unsigned seconds, unsigned looks_in_a_connection)
{
    struct tenancy tenancy = {.self = &self};
    tenancy_watch(&tenancy, true);
    for (unsigned second = 0; second <= seconds; second++) {
        if (second % looks_in_a_connection == 0)
            tenancy_note_link_closed(&tenancy);
        tenancy_take_look(&tenancy, another, second * SECOND);
    }
    return tenancy_allows_switching(&tenancy);
}

static void a_still_marker_is_left_behind_after_two_seconds(void **state)
{
    assert_false(takes_over(1, 1));
    assert_true(takes_over(2, 1));
}

/* As when a flowmeter on another driver of the crate holds the relay for 12 s. */
static void a_marker_cannot_be_renewed_while_we_hold_the_relay(void **state)
{
    assert_false(takes_over(23, 12));
    assert_true(takes_over(24, 12));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_still_marker_is_left_behind_after_two_seconds),
        cmocka_unit_test(a_marker_cannot_be_renewed_while_we_hold_the_relay),
    };
    return RUN_TESTS(tests);
}
