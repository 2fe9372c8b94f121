/* libsocketcan is not used, because it hides the kernel's errors, and waits for ever if an
 * interface goes between two of its requests. */
#include "adapters/can/netlink.h"

#include <errno.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/rtnetlink.h>

#define CAN_KIND "can"

/* A request about one interface, or its reply. */
struct message {
    struct nlmsghdr header;
    union {
        struct ifinfomsg link;
        int error; /* in an NLMSG_ERROR: 0, or a negated errno value */
    };
    uint8_t attributes[8192];
};

/* The value of an attribute, which may be a list of others. It is empty if there is none. */
struct value {
    const uint8_t *bytes;
    size_t size;
};

static void start_request(struct message *request, uint16_t type, unsigned index)
{
    request->header = (struct nlmsghdr){
        .nlmsg_len = offsetof(struct message, attributes),
        .nlmsg_type = type,
        .nlmsg_flags = type == RTM_GETLINK ? NLM_F_REQUEST : NLM_F_REQUEST | NLM_F_ACK,
    };
    request->link = (struct ifinfomsg){.ifi_index = (int)index};
}

static uint8_t *end_of(struct message *message)
{
    return (uint8_t *)message + message->header.nlmsg_len;
}

static struct rtattr *add_attribute(struct message *request, uint16_t type, const void *value,
                                    size_t size)
{
    struct rtattr *attribute = (void *)end_of(request);
    memset(attribute, 0, RTA_SPACE(size));
    *attribute = (struct rtattr){.rta_len = (uint16_t)RTA_LENGTH(size), .rta_type = type};
    memcpy(RTA_DATA(attribute), value, size);
    request->header.nlmsg_len += (uint32_t)RTA_SPACE(size);
    return attribute;
}

/* Makes `list` contain all that was added after it. */
static void end_list(struct message *request, struct rtattr *list)
{
    list->rta_len = (uint16_t)(end_of(request) - (uint8_t *)list);
}

static struct value find_attribute(struct value list, uint16_t type)
{
    struct rtattr head;
    for (size_t at = 0; at + sizeof head <= list.size; at += RTA_ALIGN(head.rta_len)) {
        memcpy(&head, list.bytes + at, sizeof head);
        if (head.rta_len < sizeof head || head.rta_len > list.size - at)
            break;
        if ((head.rta_type & NLA_TYPE_MASK) == type)
            return (struct value){list.bytes + at + sizeof head, head.rta_len - sizeof head};
    }
    return (struct value){0};
}

/* Copies the first `size` bytes of an attribute. False if it is absent or shorter. */
static bool read_attribute(struct value list, uint16_t type, void *out, size_t size)
{
    struct value value = find_attribute(list, type);
    if (!value.bytes || value.size < size)
        return false;
    memcpy(out, value.bytes, size);
    return true;
}

/* Sends the message, and overwrites it with the reply. The kernel queues the reply before `send`
 * returns, so a reply that is not there will never come. */
static int transact(struct message *message)
{
    uint16_t expected = message->header.nlmsg_type == RTM_GETLINK ? RTM_NEWLINK : NLMSG_ERROR;
    int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
    if (fd < 0)
        return errno;
    ssize_t size = send(fd, message, message->header.nlmsg_len, MSG_DONTWAIT);
    if (size >= 0)
        size = recv(fd, message, sizeof *message, MSG_DONTWAIT);
    int error = errno;
    close(fd);
    if (size < 0)
        return error == EAGAIN ? ETIMEDOUT : error;
    if (message->header.nlmsg_len > (size_t)size ||
        message->header.nlmsg_len < offsetof(struct message, attributes))
        return EBADMSG;
    if (message->header.nlmsg_type == NLMSG_ERROR && message->error)
        return -message->error;
    return message->header.nlmsg_type == expected ? 0 : EBADMSG;
}

static void read_controller(struct value link_info, struct can_device *device)
{
    char kind[sizeof CAN_KIND];
    if (!read_attribute(link_info, IFLA_INFO_KIND, kind, sizeof kind) ||
        memcmp(kind, CAN_KIND, sizeof kind) != 0)
        return;
    struct value data = find_attribute(link_info, IFLA_INFO_DATA);
    struct can_bittiming timing = {0};
    read_attribute(data, IFLA_CAN_BITTIMING, &timing, sizeof timing);
    device->bitrate = timing.bitrate;
    read_attribute(data, IFLA_CAN_RESTART_MS, &device->restart_ms, sizeof device->restart_ms);
    device->has_controller =
        read_attribute(data, IFLA_CAN_STATE, &device->state, sizeof device->state);
    device->has_error_counters =
        read_attribute(data, IFLA_CAN_BERR_COUNTER, &device->errors, sizeof device->errors);
}

int netlink_get_device(const char *name, struct can_device *device)
{
    *device = (struct can_device){0};
    if (strlen(name) >= IFNAMSIZ)
        return ENODEV;
    struct message message;
    start_request(&message, RTM_GETLINK, 0);
    add_attribute(&message, IFLA_IFNAME, name, strlen(name) + 1);
    int error = transact(&message);
    if (error)
        return error;
    device->index = (unsigned)message.link.ifi_index;
    device->is_can = message.link.ifi_type == ARPHRD_CAN;
    device->up = message.link.ifi_flags & IFF_UP;
    struct value all = {message.attributes, (size_t)(end_of(&message) - message.attributes)};
    read_controller(find_attribute(all, IFLA_LINKINFO), device);
    return 0;
}

int netlink_set_up(unsigned index, bool up)
{
    struct message request;
    start_request(&request, RTM_NEWLINK, index);
    request.link.ifi_change = IFF_UP;
    request.link.ifi_flags = up ? IFF_UP : 0;
    return transact(&request);
}

static int set_controller(unsigned index, uint16_t type, const void *value, size_t size)
{
    struct message request;
    start_request(&request, RTM_NEWLINK, index);
    struct rtattr *link_info = add_attribute(&request, IFLA_LINKINFO, "", 0);
    add_attribute(&request, IFLA_INFO_KIND, CAN_KIND, sizeof CAN_KIND);
    struct rtattr *data = add_attribute(&request, IFLA_INFO_DATA, "", 0);
    add_attribute(&request, type, value, size);
    end_list(&request, data);
    end_list(&request, link_info);
    return transact(&request);
}

int netlink_set_bitrate(unsigned index, uint32_t bitrate)
{
    struct can_bittiming timing = {.bitrate = bitrate}; /* the kernel works out the rest */
    return set_controller(index, IFLA_CAN_BITTIMING, &timing, sizeof timing);
}

int netlink_set_restart_ms(unsigned index, uint32_t restart_ms)
{
    return set_controller(index, IFLA_CAN_RESTART_MS, &restart_ms, sizeof restart_ms);
}

int netlink_restart(unsigned index)
{
    return set_controller(index, IFLA_CAN_RESTART, &(uint32_t){1}, sizeof(uint32_t));
}
