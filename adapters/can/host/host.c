#include "adapters/can/host/host.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "adapters/can/can.h"
#include "adapters/can/netlink.h"
#include "adapters/can/raw_socket.h"
#include "adapters/can/settings.h"
#include "adapters/common/command.h"
#include "adapters/common/connect.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define CONNECT_TIME (5 * SECOND)

void can_host_take_defaults(struct can_host *host)
{
    for (size_t i = 0; host->config && i < host->config->adapter_count; i++) {
        const struct adapter_config *section = host->config->adapters[i];
        const struct can_settings *settings = section->settings;
        if (section->kind != &can_adapter || (host->interface && !settings->interface) ||
            (host->server && !settings->socketcand.length))
            continue;
        if (!host->interface && !host->server && settings->socketcand.length)
            host->server = settings->socketcand.text;
        else if (!host->interface && !host->server)
            host->interface = settings->interface;
        if (!host->target.node)
            host->target.node = can_hub_node(settings);
        break;
    }
    if (!host->server)
        host->server = "127.0.0.1:29536";
    if (!host->target.node)
        host->target.node = HLP_HUB;
}

static const char *bus_of(const struct can_host *host)
{
    return host->interface ? host->interface : host->server;
}

static bool wait_until(int fd, short events, nanos deadline)
{
    nanos left = deadline - clock_now();
    struct pollfd waiting = {.fd = fd, .events = events};
    return left > 0 && poll(&waiting, 1, (int)MIN(left / MILLISECOND + 1, INT_MAX)) != 0;
}

static enum can_receive_result next_element(struct can_host *host,
                                            struct socketcand_element *element, nanos deadline)
{
    for (;;) {
        host->input_start += socketcand_decode(host->input + host->input_start,
                                               host->input_end - host->input_start, element);
        if (element->kind == SOCKETCAND_ERROR || element->kind == SOCKETCAND_GARBAGE) {
            failure("%s says: %s", host->server,
                    *element->text ? element->text : "nothing of socketcand's; check the port");
            return RECEIVE_FAILED;
        }
        if (element->kind != SOCKETCAND_NEED_MORE)
            return RECEIVE_OK;
        host->input_end -= host->input_start;
        memmove(host->input, host->input + host->input_start, host->input_end);
        host->input_start = 0;
        if (!wait_until(host->fd, POLLIN, deadline))
            return RECEIVE_TIMEOUT;
        ssize_t count =
            read(host->fd, host->input + host->input_end, sizeof host->input - host->input_end);
        if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) {
            failure("%s closed the connection; see that it still runs, and its `allow`",
                    host->server);
            return RECEIVE_FAILED;
        }
        host->input_end += (size_t)MAX(count, 0);
    }
}

static bool write_text(struct can_host *host, const char *text)
{
    if (write(host->fd, text, strlen(text)) == (ssize_t)strlen(text))
        return true;
    failure("cannot write to %s: %s", host->server, strerror(errno));
    return false;
}

static bool expect(struct can_host *host, enum socketcand_kind kind)
{
    struct socketcand_element element;
    enum can_receive_result received = next_element(host, &element, clock_now() + CONNECT_TIME);
    if (received == RECEIVE_OK && element.kind == kind)
        return true;
    if (received != RECEIVE_FAILED)
        failure("%s does not answer as socketcand does; check the port", host->server);
    return false;
}

static bool connect_server(struct can_host *host)
{
    char name[HOST_SIZE], open[SOCKETCAND_LONGEST];
    uint16_t port = SOCKETCAND_PORT;
    const char *cause = "that is not HOST:PORT";
    host->fd = net_split(host->server, name, &port)
                   ? connect_to(name, port, CONNECT_TIME / SECOND, &cause)
                   : -1;
    if (host->fd < 0) {
        failure("cannot connect to %s: %s; start the gateway, or give --socketcand or --interface",
                host->server, cause);
        return false;
    }
    socket_tune(host->fd, 60);
    text_format(open, sizeof open, "< open %.64s >", host->bus_name);
    return expect(host, SOCKETCAND_HI) && write_text(host, open) && expect(host, SOCKETCAND_OK) &&
           write_text(host, "< rawmode >") && expect(host, SOCKETCAND_OK);
}

bool can_host_connect(struct can_host *host)
{
    if (!host->interface)
        return connect_server(host);
    struct can_device device;
    int error = netlink_get_device(host->interface, &device);
    if (error && error != ENODEV)
        failure("cannot inspect %s: %s; allow AF_NETLINK", host->interface, strerror(error));
    else if (!device.is_can)
        failure("there is no CAN interface %s; `ip link` lists them", host->interface);
    else if (!device.up)
        failure("%s is down; bring it up with `ip link`", host->interface);
    else if ((host->fd = raw_socket_open(device.index)) < 0)
        failure("cannot open %s: %s; load the module can-raw", host->interface, strerror(errno));
    else
        return true;
    return false;
}

static bool can_host_send(struct can_host *host, const struct can_message *message)
{
    if (!host->interface) {
        char text[SOCKETCAND_LONGEST];
        socketcand_encode_send(text, message);
        return write_text(host, text);
    }
    nanos deadline = clock_now() + host->timeout;
    while (!raw_socket_write(host->fd, message)) {
        if ((errno != ENOBUFS && errno != EAGAIN) || clock_now() > deadline) {
            failure("cannot send on %s: %s; see that it is up, and has another node",
                    host->interface, strerror(errno));
            return false;
        }
        poll(NULL, 0, 1);
    }
    return true;
}

static enum can_receive_result receive_raw(struct can_host *host, struct can_message *message,
                                           nanos deadline)
{
    while (wait_until(host->fd, POLLIN, deadline)) {
        struct raw_socket_frame frame;
        enum raw_socket_event event = raw_socket_read(host->fd, &frame);
        if (event == RAW_FAILED) {
            failure("cannot read %s: %s", host->interface, strerror(errno));
            return RECEIVE_FAILED;
        }
        if (event == RAW_BUS_OFF)
            failure("%s is bus-off; check the wiring, termination and bit rate", host->interface);
        if (event == RAW_MESSAGE) {
            if (frame.overflows != host->overflows)
                failure("%u frames were lost here", frame.overflows - host->overflows);
            host->overflows = frame.overflows;
            *message = frame.message;
            return RECEIVE_OK;
        }
    }
    return RECEIVE_TIMEOUT;
}

enum can_receive_result can_host_receive(struct can_host *host, struct can_message *message,
                                         nanos deadline)
{
    if (host->interface)
        return receive_raw(host, message, deadline);
    struct socketcand_element element;
    enum can_receive_result received;
    do
        received = next_element(host, &element, deadline);
    while (received == RECEIVE_OK && element.kind != SOCKETCAND_FRAME);
    *message = element.message;
    return received;
}

bool can_host_request(struct can_host *host, enum hlp_command command, const uint8_t *data,
                      unsigned length)
{
    host->target.command = (uint8_t)command;
    struct can_message request = hlp_message(host->target, data, length);
    return can_host_send(host, &request);
}

static bool answers(const struct can_host *host, const struct can_message *reply,
                    const uint8_t *data, unsigned length)
{
    struct hlp_route route, asked = host->target;
    if (!hlp_decode_route(reply, &route) || route.command != asked.command + 1 ||
        route.via != asked.via || (route.node != asked.node && asked.node != HLP_BROADCAST))
        return false;
    /* A reading says which channel it is of, so another host's is never taken for ours. */
    bool is_reading = route.command == HLP_READ_REPLY && data[0] == HLP_CHANNEL && length == 3 &&
                      reply->length == CAN_MESSAGE_BYTES;
    return reply->length > 0 && memcmp(reply->data, data, is_reading ? 3 : 1) == 0;
}

enum can_receive_result can_host_await(struct can_host *host, const uint8_t *data, unsigned length,
                                       struct can_message *reply, nanos deadline)
{
    enum can_receive_result received;
    do
        received = can_host_receive(host, reply, deadline);
    while (received == RECEIVE_OK && !answers(host, reply, data, length));
    return received;
}

bool can_host_ask(struct can_host *host, enum hlp_command command, const uint8_t *data,
                  unsigned length, struct can_message *reply)
{
    if (!can_host_request(host, command, data, length))
        return false;
    enum can_receive_result received =
        can_host_await(host, data, length, reply, clock_now() + host->timeout);
    if (received == RECEIVE_TIMEOUT)
        failure("node 0x%02X does not answer on %s; `lwgate can scan` lists the nodes",
                host->target.node, bus_of(host));
    return received == RECEIVE_OK;
}

bool can_host_read(struct can_host *host, uint8_t address, unsigned length,
                   struct can_message *reply)
{
    if (!can_host_ask(host, HLP_READ, &address, 1, reply))
        return false;
    if (reply->length != length)
        failure("node 0x%02X is not the hub of an lwgate; give --node", host->target.node);
    return reply->length == length;
}

bool can_host_check_map(struct can_host *host)
{
    struct can_message reply;
    if (!can_host_read(host, HLP_HEALTH, CAN_MESSAGE_BYTES, &reply))
        return false;
    if (get_le32(reply.data + 2) == host->config->map_checksum)
        return true;
    failure("the gateway's names or numbers are not those of %s; give the file that it runs",
            host->config->path);
    return false;
}
