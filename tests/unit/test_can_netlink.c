/* The exchange with the kernel. The `socket` below gives one end of a pair, on which a test has
 * already queued what the kernel replies. tests/kernel_can has the real thing. */
#include "tests/unit/unit.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/rtnetlink.h>

#include "adapters/can/netlink.h"

enum { GATEWAY, KERNEL };
static int ends[2] = {-1, -1};

int socket(int domain, int type, int protocol)
{
    errno = EAFNOSUPPORT;
    return ends[GATEWAY];
}

static void kernel_replies(const void *reply, size_t size)
{
    close(ends[KERNEL]);
    assert_int_equal(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends), 0);
    if (reply)
        assert_int_equal(write(ends[KERNEL], reply, size), size);
}

static void kernel_replies_with_error(int error)
{
    struct {
        struct nlmsghdr header;
        struct nlmsgerr body;
    } reply = {{.nlmsg_len = sizeof reply, .nlmsg_type = NLMSG_ERROR}, {.error = -error}};
    kernel_replies(&reply, sizeof reply);
}

static void every_error_of_the_kernel_is_returned(void **state)
{
    struct can_device device;
    kernel_replies_with_error(ENODEV);
    assert_int_equal(netlink_get_device("can0", &device), ENODEV);
    kernel_replies_with_error(EPERM);
    assert_int_equal(netlink_set_up(7, true), EPERM);
    kernel_replies_with_error(EDOM);
    assert_int_equal(netlink_set_bitrate(7, 1), EDOM);
    kernel_replies_with_error(EOPNOTSUPP);
    assert_int_equal(netlink_set_restart_ms(7, 100), EOPNOTSUPP);
    kernel_replies_with_error(0);
    assert_int_equal(netlink_restart(7), 0);
    ends[GATEWAY] = -1;
    assert_int_equal(netlink_restart(7), EAFNOSUPPORT);
}

static void a_missing_reply_is_not_waited_for(void **state)
{
    struct can_device device;
    kernel_replies(NULL, 0);
    assert_int_equal(netlink_get_device("can0", &device), ETIMEDOUT);
    kernel_replies(NULL, 0);
    assert_int_equal(netlink_set_up(7, true), ETIMEDOUT);
}

static void a_reply_is_read_only_if_it_is_whole(void **state)
{
    struct {
        struct nlmsghdr header;
        struct ifinfomsg link;
        struct rtattr link_info, kind;
        char kind_name[4];
        struct rtattr data, state;
        uint32_t state_value;
    } reply = {{.nlmsg_len = sizeof reply, .nlmsg_type = RTM_NEWLINK},
               {.ifi_index = 7},
               {24, IFLA_LINKINFO},
               {8, IFLA_INFO_KIND},
               "can",
               {12, IFLA_INFO_DATA | NLA_F_NESTED},
               {8, IFLA_CAN_STATE},
               CAN_STATE_BUS_OFF};
    struct can_device device;
    for (size_t size = 0; size < sizeof reply; size++) {
        kernel_replies(&reply, size);
        assert_int_equal(netlink_get_device("can0", &device), EBADMSG);
    }
    kernel_replies(&reply, sizeof reply);
    assert_int_equal(netlink_get_device("can0", &device), 0);
    assert_int_equal(device.index, 7);
    assert_true(device.has_controller);
    assert_int_equal(device.state, CAN_STATE_BUS_OFF);
    assert_false(device.has_error_counters);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_error_of_the_kernel_is_returned),
        cmocka_unit_test(a_missing_reply_is_not_waited_for),
        cmocka_unit_test(a_reply_is_read_only_if_it_is_whole),
    };
    return RUN_TESTS(tests);
}
