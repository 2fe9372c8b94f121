/* Faults that no emulated card can make. The mock below takes the place of libsocketcan,
 * netdev.c and raw_socket.c when this program is linked. */
#include "tests/unit/unit.h"

#include <errno.h>
#include <libsocketcan.h>
#include <string.h>
#include <sys/eventfd.h>

#include "adapters/can/kernel_bus.h"
#include "adapters/can/outbox.h"
#include "adapters/can/raw_socket.h"
#include "gateway/base/log.h"

static struct card {
    _Atomic int state, restarts_asked; /* shared with the worker thread */
    _Atomic bool may_restart;
    uint32_t restart_ms;
    int fd, write_error;
    bool backlog;
    enum raw_event event;
    uint32_t overflows;
    size_t writes_tried, written_count;
    uint32_t written[2 * OUTBOX_LANE_SIZE];
} card;

struct netdev netdev_find(const char *name)
{
    return (struct netdev){.index = 7, .is_can = true, .up = true};
}

int can_get_state(const char *name, int *state)
{
    *state = card.state;
    return 0;
}

int can_get_bittiming(const char *name, struct can_bittiming *bt)
{
    bt->bitrate = 250000;
    return 0;
}

int can_get_restart_ms(const char *name, __u32 *restart_ms)
{
    *restart_ms = card.restart_ms;
    return 0;
}

int can_get_berr_counter(const char *name, struct can_berr_counter *bc)
{
    *bc = (struct can_berr_counter){.txerr = 128, .rxerr = 3};
    return 0;
}

int can_do_restart(const char *name)
{
    card.restarts_asked++;
    if (card.may_restart)
        card.state = CAN_STATE_ERROR_ACTIVE;
    return card.may_restart ? 0 : -1;
}

int raw_socket_open(unsigned interface_index)
{
    return card.fd = eventfd(0, EFD_NONBLOCK);
}

enum raw_event raw_socket_read(int fd, struct raw_frame *frame)
{
    eventfd_t count;
    *frame = (struct raw_frame){.overflows = card.overflows};
    return eventfd_read(fd, &count) == 0 ? card.event : RAW_NOTHING;
}

bool raw_socket_write(int fd, const struct can_message *message)
{
    card.writes_tried++;
    if (!card.write_error)
        card.written[card.written_count++] = message->id;
    errno = card.write_error;
    return !card.write_error;
}

bool raw_socket_has_backlog(int fd)
{
    return card.backlog;
}

static struct loop *loop;
static struct transport *bus;
static unsigned times_ready;
static char health[256];

#define WAIT_FOR(condition)                                                      \
    for (nanos limit = clock_now() + 20 * SECOND; !(condition); loop_turn(loop)) \
    assert_true(clock_now() < limit)

static void on_received(void *context, const struct can_message *message, nanos arrival)
{
}

static void on_ready(void *context)
{
    times_ready++;
}

static int open_bus(void **state)
{
    card = (struct card){0};
    times_ready = 0;
    loop = loop_new();
    bus = kernel_bus_open(loop, &(struct controller_wishes){.name = "can0"}, "can",
                          (struct transport_owner){on_received, on_ready, NULL});
    WAIT_FOR(times_ready == 1);
    return 0;
}

static int close_bus(void **state)
{
    bus->ops->close(bus);
    loop_free(loop);
    return 0;
}

static uint64_t counted(const char *name)
{
    const struct counter_set *set;
    TAILQ_FOREACH (set, &loop->counters, entry)
        for (const struct counter *counter = set->table; counter->name; counter++)
            if (strcmp(counter->name, name) == 0)
                return counter_value(set, counter);
    return UINT64_MAX;
}

static bool is_well(void)
{
    health[0] = '\0';
    return bus->ops->health(bus, health, sizeof health);
}

static void send_id(uint32_t id, enum lane lane, nanos deadline)
{
    bus->ops->send(bus, &(struct can_message){.id = id}, lane, deadline);
}

static void signal_event(enum raw_event event)
{
    card.event = event;
    eventfd_write(card.fd, 1);
}

static void bus_off_drops_what_waits_and_is_restarted(void **state)
{
    card.write_error = ENOBUFS;
    send_id(1, LANE_URGENT, NEVER);
    card.may_restart = true;
    signal_event(RAW_BUS_OFF);
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_well());
    assert_non_null(strstr(health, "is bus-off"));
    card.write_error = 0;
    send_id(2, LANE_URGENT, NEVER);
    assert_false(bus->ops->offer(bus, &(struct can_message){.id = 3}));

    WAIT_FOR(times_ready == 2);
    send_id(4, LANE_URGENT, NEVER);
    assert_true(is_well());
    assert_int_equal(card.written_count, 1);
    assert_int_equal(card.written[0], 4);
    assert_int_equal(counted("dropped_down"), 2);
    assert_int_equal(counted("bus_offs"), 1);
    assert_int_equal(counted("restarts"), 1);
}

static void a_refused_restart_is_reported_and_not_repeated(void **state)
{
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_well());
    assert_non_null(strstr(health, "cannot be restarted"));
    nanos later = clock_now() + 600 * MILLISECOND;
    WAIT_FOR(clock_now() > later);
    card.state = CAN_STATE_ERROR_ACTIVE;
    WAIT_FOR(is_well());
    assert_int_equal(card.restarts_asked, 1);
}

static void with_restart_ms_the_kernel_restarts(void **state)
{
    card.restart_ms = 100;
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_well());
    card.state = CAN_STATE_ERROR_ACTIVE;
    signal_event(RAW_RESTARTED);
    WAIT_FOR(is_well());
    assert_int_equal(card.restarts_asked, 0);
}

static void a_flapping_bus_does_not_fill_the_log(void **state)
{
    uint64_t before = log_recent(0)->serial;
    for (uint64_t round = 1; round <= 100; round++) {
        signal_event(round % 2 ? RAW_BUS_OFF : RAW_RESTARTED);
        WAIT_FOR(counted("error_frames") == round);
    }
    assert_int_equal(counted("bus_offs"), 50);
    assert_in_range(log_recent(0)->serial - before, 2, 12);
    assert_non_null(strstr(log_recent(0)->text, "keeps failing"));
}

static void error_counters_and_overflows_are_reported(void **state)
{
    card.state = CAN_STATE_ERROR_PASSIVE;
    card.overflows = 5;
    signal_event(RAW_BUS_ERROR);
    WAIT_FOR(!is_well());
    assert_non_null(strstr(health, "(250000 bit/s, error-passive, error counters tx 128 rx 3)"));
    assert_int_equal(bus->bitrate, 250000);
    assert_int_equal(counted("dropped_unread"), 5);
    assert_int_equal(counted("error_frames"), 1);
}

static void a_full_queue_is_retried_slowly_and_replies_go_first(void **state)
{
    nanos began = clock_now();
    card.write_error = ENOBUFS;
    send_id(1, LANE_URGENT, began + 200 * MILLISECOND);
    send_id(2, LANE_ROUTINE, NEVER);
    send_id(3, LANE_URGENT, NEVER);
    WAIT_FOR(counted("dropped_late") == 1);
    assert_in_range(card.writes_tried, 2, 30);

    card.write_error = 0;
    assert_false(bus->ops->offer(bus, &(struct can_message){.id = 4}));
    WAIT_FOR(times_ready == 2);
    assert_int_equal(card.written_count, 2);
    assert_int_equal(card.written[0], 3);
    assert_int_equal(card.written[1], 2);
}

static void the_queue_is_bounded(void **state)
{
    card.write_error = EAGAIN;
    for (uint32_t id = 0; id < OUTBOX_LANE_SIZE + 3; id++)
        send_id(id, LANE_URGENT, NEVER);
    assert_int_equal(counted("dropped_full"), 3);
    card.write_error = 0;
    WAIT_FOR(card.written_count == OUTBOX_LANE_SIZE);
    for (uint32_t id = 0; id < OUTBOX_LANE_SIZE; id++)
        assert_int_equal(card.written[id], id);
}

static void nothing_unasked_waits_in_the_kernel(void **state)
{
    card.backlog = true;
    assert_false(bus->ops->offer(bus, &(struct can_message){.id = 1}));
    card.backlog = false;
    WAIT_FOR(times_ready == 2);
    assert_true(bus->ops->offer(bus, &(struct can_message){.id = 2}));
    assert_int_equal(card.written_count, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(bus_off_drops_what_waits_and_is_restarted, open_bus,
                                        close_bus),
        cmocka_unit_test_setup_teardown(a_refused_restart_is_reported_and_not_repeated, open_bus,
                                        close_bus),
        cmocka_unit_test_setup_teardown(with_restart_ms_the_kernel_restarts, open_bus, close_bus),
        cmocka_unit_test_setup_teardown(a_flapping_bus_does_not_fill_the_log, open_bus, close_bus),
        cmocka_unit_test_setup_teardown(error_counters_and_overflows_are_reported, open_bus,
                                        close_bus),
        cmocka_unit_test_setup_teardown(a_full_queue_is_retried_slowly_and_replies_go_first,
                                        open_bus, close_bus),
        cmocka_unit_test_setup_teardown(the_queue_is_bounded, open_bus, close_bus),
        cmocka_unit_test_setup_teardown(nothing_unasked_waits_in_the_kernel, open_bus, close_bus),
    };
    return RUN_TESTS(tests);
}
