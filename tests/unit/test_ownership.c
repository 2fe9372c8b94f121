/* When another gateway's marker counts as stale. */
#include "gateway/lwdaq/relay/driver/ownership.h"
#include "tests/unit/unit.h"

static const struct gateway_id self = {.gateway = 1, .run = 1, .leaves_marker = true};
static const uint8_t another[MARKER_SIZE] = {'L', 'G', 0, 0, 0, 2, 0, 0, 0, 2, 7};

/* Reads a marker that does not change, once a second for `seconds`. */
static bool takes_over(unsigned seconds, unsigned reads_in_a_connection)
{
    struct driver_ownership ownership = {.self = &self};
    ownership_watch(&ownership, true);
    for (unsigned second = 0; second <= seconds; second++) {
        if (second % reads_in_a_connection == 0)
            ownership_note_link_closed(&ownership);
        ownership_take_marker(&ownership, another, second * SECOND);
    }
    return ownership_allows_switching(&ownership);
}

static void an_unchanged_marker_is_stale_after_two_seconds(void **state)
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
        cmocka_unit_test(an_unchanged_marker_is_stale_after_two_seconds),
        cmocka_unit_test(a_marker_cannot_be_renewed_while_we_hold_the_relay),
    };
    return RUN_TESTS(tests);
}
