/* Faults that no emulated card can make. The mock below takes the place of netlink.c and
 * raw_socket.c when this program is linked. */
#include "tests/unit/unit.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>

#include "adapters/can/raw_socket.h"
#include "adapters/can/socketcan_bus.h"
#include "gateway/base/log.h"

static struct card {
    _Atomic int state, restarts_asked; /* shared with the worker thread */
    _Atomic bool may_restart;
    _Atomic bool gone, down, hangs, lacks_restart, goes_when_set;
    _Atomic int read_error, bitrate_error, failing_ups, times_down;
    _Atomic uint32_t bitrate, restart_ms;
    int fd, write_error;
    bool backlog;
    enum raw_socket_event event;
    uint32_t overflows;
    size_t writes_tried, written_count;
    uint32_t written[2 * SOCKETCAN_QUEUE_SIZE];
} card;

int netlink_get_device(const char *name, struct can_device *device)
{
    while (card.hangs)
        poll(NULL, 0, 1);
    *device = (struct can_device){0};
    if (card.gone || card.read_error)
        return card.gone ? ENODEV : card.read_error;
    *device = (struct can_device){.index = 7,
                                  .is_can = true,
                                  .up = !card.down,
                                  .has_controller = true,
                                  .has_error_counters = true,
                                  .state = (uint32_t)card.state,
                                  .bitrate = card.bitrate,
                                  .restart_ms = card.restart_ms,
                                  .errors = {.txerr = 128, .rxerr = 3}};
    return 0;
}

int netlink_set_up(unsigned index, bool up)
{
    if (card.goes_when_set)
        card.gone = true;
    if (card.gone)
        return ENODEV;
    if (up && card.failing_ups-- > 0)
        return EIO;
    card.down = !up;
    card.times_down += !up;
    card.state = up ? CAN_STATE_ERROR_ACTIVE : CAN_STATE_STOPPED;
    return 0;
}

int netlink_set_bitrate(unsigned index, uint32_t bitrate)
{
    int error = card.down ? card.bitrate_error : EBUSY;
    if (!error)
        card.bitrate = bitrate;
    return error;
}

int netlink_set_restart_ms(unsigned index, uint32_t restart_ms)
{
    int error = card.lacks_restart ? EOPNOTSUPP : card.down ? 0 : EBUSY;
    if (!error)
        card.restart_ms = restart_ms;
    return error;
}

int netlink_restart(unsigned index)
{
    card.restarts_asked++;
    if (card.may_restart)
        card.state = CAN_STATE_ERROR_ACTIVE;
    return card.may_restart ? 0 : card.lacks_restart ? EOPNOTSUPP : EPERM;
}

int raw_socket_open(unsigned interface_index)
{
    return card.fd = eventfd(0, EFD_NONBLOCK);
}

enum raw_socket_event raw_socket_read(int fd, struct raw_socket_frame *frame)
{
    eventfd_t count;
    *frame = (struct raw_socket_frame){.overflows = card.overflows};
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
static struct can_transport *bus;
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

static void open_with(uint32_t bitrate, uint32_t restart_ms)
{
    bus = socketcan_bus_open(loop, &(struct controller_settings){"can0", bitrate, restart_ms},
                             "can", (struct can_transport_callbacks){on_received, on_ready, NULL});
}

static int make_card(void **state)
{
    card = (struct card){.bitrate = 250000};
    times_ready = 0;
    loop = loop_new();
    return 0;
}

static int open_bus(void **state)
{
    make_card(state);
    open_with(0, 0);
    WAIT_FOR(times_ready == 1);
    return 0;
}

static int close_bus(void **state)
{
    card.hangs = false;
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

static bool is_healthy(void)
{
    health[0] = '\0';
    return bus->ops->health(bus, health, sizeof health);
}

static void send_id(uint32_t id, enum can_priority priority, nanos deadline)
{
    bus->ops->send(bus, &(struct can_message){.id = id}, priority, deadline);
}

static void signal_event(enum raw_socket_event event)
{
    card.event = event;
    eventfd_write(card.fd, 1);
}

static void bus_off_drops_what_waits_and_is_restarted(void **state)
{
    card.write_error = ENOBUFS;
    send_id(1, CAN_PRIORITY_REPLY, NEVER);
    card.may_restart = true;
    signal_event(RAW_BUS_OFF);
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_healthy());
    assert_non_null(strstr(health, "is bus-off"));
    card.write_error = 0;
    send_id(2, CAN_PRIORITY_REPLY, NEVER);
    assert_false(bus->ops->try_send(bus, &(struct can_message){.id = 3}));

    WAIT_FOR(times_ready == 2);
    send_id(4, CAN_PRIORITY_REPLY, NEVER);
    assert_true(is_healthy());
    assert_int_equal(card.written_count, 1);
    assert_int_equal(card.written[0], 4);
    assert_int_equal(counted("dropped_down"), 2);
    assert_int_equal(counted("bus_offs"), 1);
    assert_int_equal(counted("restarts"), 1);
}

static void a_refused_restart_is_reported_and_not_repeated(void **state)
{
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_healthy());
    assert_non_null(strstr(health, "cannot be restarted"));
    nanos later = clock_now() + 600 * MILLISECOND;
    WAIT_FOR(clock_now() > later);
    card.state = CAN_STATE_ERROR_ACTIVE;
    WAIT_FOR(is_healthy());
    assert_int_equal(card.restarts_asked, 1);
}

static void with_restart_ms_the_kernel_restarts(void **state)
{
    card.restart_ms = 100;
    card.state = CAN_STATE_BUS_OFF;
    WAIT_FOR(!is_healthy());
    card.state = CAN_STATE_ERROR_ACTIVE;
    signal_event(RAW_RESTARTED);
    WAIT_FOR(is_healthy());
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
    WAIT_FOR(!is_healthy());
    assert_non_null(strstr(health, "(250000 bit/s, error-passive, error counters tx 128 rx 3)"));
    assert_int_equal(bus->bitrate, 250000);
    assert_int_equal(counted("dropped_unread"), 5);
    assert_int_equal(counted("error_frames"), 1);
}

static void a_full_queue_is_retried_slowly_and_replies_go_first(void **state)
{
    nanos began = clock_now();
    card.write_error = ENOBUFS;
    send_id(1, CAN_PRIORITY_REPLY, began + 200 * MILLISECOND);
    send_id(2, CAN_PRIORITY_DATA, NEVER);
    send_id(3, CAN_PRIORITY_REPLY, NEVER);
    WAIT_FOR(counted("dropped_late") == 1);
    assert_in_range(card.writes_tried, 2, 30);

    card.write_error = 0;
    assert_false(bus->ops->try_send(bus, &(struct can_message){.id = 4}));
    WAIT_FOR(times_ready == 2);
    assert_int_equal(card.written_count, 2);
    assert_int_equal(card.written[0], 3);
    assert_int_equal(card.written[1], 2);
}

static void the_queue_is_bounded(void **state)
{
    card.write_error = EAGAIN;
    for (uint32_t id = 0; id < SOCKETCAN_QUEUE_SIZE + 3; id++)
        send_id(id, CAN_PRIORITY_REPLY, NEVER);
    assert_int_equal(counted("dropped_full"), 3);
    card.write_error = 0;
    WAIT_FOR(card.written_count == SOCKETCAN_QUEUE_SIZE);
    for (uint32_t id = 0; id < SOCKETCAN_QUEUE_SIZE; id++)
        assert_int_equal(card.written[id], id);
}

static void nothing_unasked_waits_in_the_kernel(void **state)
{
    card.backlog = true;
    assert_false(bus->ops->try_send(bus, &(struct can_message){.id = 1}));
    card.backlog = false;
    WAIT_FOR(times_ready == 2);
    assert_true(bus->ops->try_send(bus, &(struct can_message){.id = 2}));
    assert_int_equal(card.written_count, 1);
}

static void a_card_without_restart_ms_gets_its_bitrate_and_is_healthy(void **state)
{
    card.lacks_restart = true;
    open_with(500000, 100);
    assert_true(is_healthy());
    assert_int_equal(card.bitrate, 500000);
    assert_non_null(strstr(health, "restarted by the gateway"));

    bus->ops->close(bus);
    open_with(500000, 100);
    assert_true(is_healthy());
    assert_int_equal(card.times_down, 1);
}

static void a_card_without_restart_is_taken_down_and_up_after_the_delay(void **state)
{
    card.lacks_restart = true;
    open_with(0, 600);
    nanos began = clock_now();
    card.state = CAN_STATE_BUS_OFF;
    signal_event(RAW_BUS_OFF);
    WAIT_FOR(counted("restarts") == 1 && is_healthy());
    assert_true(clock_now() - began >= 600 * MILLISECOND);
    assert_int_equal(card.times_down, 1);
}

static void a_restart_that_fails_half_way_is_finished(void **state)
{
    card.lacks_restart = true;
    card.failing_ups = 2;
    card.state = CAN_STATE_BUS_OFF;
    open_with(0, 0);
    assert_false(is_healthy());
    assert_non_null(strstr(health, strerror(EIO)));
    WAIT_FOR(is_healthy());
}

static void a_refused_bitrate_is_given_with_its_cause(void **state)
{
    card.bitrate_error = EDOM;
    open_with(123456, 100);
    assert_false(is_healthy());
    assert_non_null(strstr(health, strerror(EDOM)));
    assert_null(strstr(health, "CAP_NET_ADMIN"));
    assert_int_equal(card.restart_ms, 100);
    assert_false(card.down);
}

static void an_interface_that_goes_between_requests_is_set_up_on_its_return(void **state)
{
    card.goes_when_set = true;
    open_with(500000, 0);
    assert_false(is_healthy());
    assert_non_null(strstr(health, "does not exist"));
    card.goes_when_set = false;
    card.gone = false;
    WAIT_FOR(is_healthy());
    assert_int_equal(card.bitrate, 500000);
}

static void a_failed_inspection_is_reported_and_frames_still_pass(void **state)
{
    card.read_error = EMFILE;
    WAIT_FOR(!is_healthy());
    assert_non_null(strstr(health, strerror(EMFILE)));
    assert_int_equal(counted("failed_inspections"), 1);
    assert_true(bus->ops->try_send(bus, &(struct can_message){.id = 1}));
    card.read_error = 0;
    WAIT_FOR(is_healthy());
}

static void a_kernel_that_hangs_is_reported_and_does_not_hold_the_loop(void **state)
{
    card.hangs = true;
    open_with(0, 0);
    WAIT_FOR(counted("failed_inspections") == 1);
    assert_false(is_healthy());
    assert_non_null(strstr(health, strerror(ETIMEDOUT)));
    card.hangs = false;
    WAIT_FOR(is_healthy());
}

#define WITH_CARD(test) cmocka_unit_test_setup_teardown(test, make_card, close_bus)
#define WITH_BUS(test) cmocka_unit_test_setup_teardown(test, open_bus, close_bus)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_BUS(bus_off_drops_what_waits_and_is_restarted),
        WITH_BUS(a_refused_restart_is_reported_and_not_repeated),
        WITH_BUS(with_restart_ms_the_kernel_restarts),
        WITH_BUS(a_flapping_bus_does_not_fill_the_log),
        WITH_BUS(error_counters_and_overflows_are_reported),
        WITH_BUS(a_full_queue_is_retried_slowly_and_replies_go_first),
        WITH_BUS(the_queue_is_bounded),
        WITH_BUS(nothing_unasked_waits_in_the_kernel),
        WITH_CARD(a_card_without_restart_ms_gets_its_bitrate_and_is_healthy),
        WITH_CARD(a_card_without_restart_is_taken_down_and_up_after_the_delay),
        WITH_CARD(a_restart_that_fails_half_way_is_finished),
        WITH_CARD(a_refused_bitrate_is_given_with_its_cause),
        WITH_CARD(an_interface_that_goes_between_requests_is_set_up_on_its_return),
        WITH_CARD(a_kernel_that_hangs_is_reported_and_does_not_hold_the_loop),
        WITH_BUS(a_failed_inspection_is_reported_and_frames_still_pass),
    };
    return RUN_TESTS(tests);
}
