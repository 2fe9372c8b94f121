/* The [can] section: opens its buses, gives each a responder and a publisher, and routes frames to
 * and from the tray. */
#include "adapters/can/can.h"

#include <stdlib.h>

#include "adapters/can/dbc.h"
#include "adapters/can/publisher.h"
#include "adapters/can/requests.h"
#include "adapters/can/socketcan_bus.h"
#include "adapters/can/socketcand_server.h"
#include "gateway/base/text.h"
#include "proto/socketcand.h"

/* A bus with hosts on it. A section may have two, and no frame passes between them. */
struct port {
    struct can *can;
    struct can_transport *bus;
    struct can_responder *responder;
    struct can_publisher *publisher;
};

struct can {
    struct engine *engine;
    const struct adapter_config *section;
    const struct can_settings *settings;
    struct port ports[2];
    size_t port_count;
    struct can_transport *tray;
    const struct port *last_tray_port; /* the last to send to the tray */
};

static void forward(struct can_transport *bus, struct hlp_route route,
                    const struct can_message *original, nanos arrival)
{
    struct can_message message = hlp_message(route, original->data, original->length);
    bool unasked = route.command == HLP_DATA || route.command == HLP_ALERT;
    bus->ops->send(bus, &message, unasked ? CAN_PRIORITY_DATA : CAN_PRIORITY_REPLY,
                   arrival + CAN_REPLY_TIME);
}

static void on_host_frame(void *context, const struct can_message *message, nanos arrival)
{
    struct port *port = context;
    struct can *can = port->can;
    struct hlp_route route;
    if (!hlp_decode_route(message, &route))
        return;
    if (can->tray && route.via == can->settings->tray_node) {
        can->last_tray_port = port;
        route.via = 0;
        forward(can->tray, route, message, arrival);
    } else {
        responder_receive(port->responder, route, message, arrival);
    }
}

/* A reply goes only to the bus that asked: a host on the other would take it for its own. */
static void on_tray_frame(void *context, const struct can_message *message, nanos arrival)
{
    struct can *can = context;
    struct hlp_route route;
    if (message->extended || !hlp_decode_route(message, &route) || !hlp_goes_up(route.command))
        return;
    route.via = (uint8_t)can->settings->tray_node;
    bool is_reply = route.command == HLP_READ_REPLY || route.command == HLP_WRITE_REPLY;
    for (const struct port *port = can->ports; port < can->ports + can->port_count; port++)
        if (!is_reply || !can->last_tray_port || can->last_tray_port == port)
            forward(port->bus, route, message, arrival);
}

static void on_ready(void *context)
{
    struct port *port = context;
    publisher_resume(port->publisher);
}

static struct can_transport_callbacks next_port(struct can *can)
{
    return (struct can_transport_callbacks){on_host_frame, on_ready, &can->ports[can->port_count]};
}

static struct can_transport *open_interface(const struct can *can, const char *name,
                                            uint32_t bitrate,
                                            struct can_transport_callbacks callbacks)
{
    struct controller_settings settings = {.bitrate = bitrate,
                                           .restart_ms = can->settings->restart_ms};
    text_format(settings.name, sizeof settings.name, "%s", name);
    return socketcan_bus_open(engine_loop(can->engine), &settings, can->section->label, callbacks);
}

static void start_serving(struct can *can, struct port *port)
{
    char instance[80];
    text_format(instance, sizeof instance, "%.60s %s", can->section->label,
                port->bus->name == can->settings->socketcand.text ? "socketcand" : port->bus->name);
    port->can = can;
    port->responder = responder_new(can->engine, can->section, port->bus, can->tray, instance);
    port->publisher =
        publisher_new(can->engine, can->section, port->bus, port->responder, instance);
}

static struct adapter *open_can(struct engine *engine, const struct adapter_config *self,
                                struct diag *diag)
{
    const struct can_settings *settings = self->settings;
    struct can *can = NEW(struct can);
    *can = (struct can){.engine = engine, .section = self, .settings = settings};
    if (settings->socketcand.length) {
        struct can_transport *bus =
            socketcand_server_open(engine_loop(engine), self, next_port(can), diag);
        if (!bus) {
            free(can);
            return NULL;
        }
        can->ports[can->port_count++].bus = bus;
    }
    if (settings->interface) {
        struct can_transport *bus =
            open_interface(can, settings->interface, settings->bitrate, next_port(can));
        can->ports[can->port_count++].bus = bus;
    }
    if (settings->tray_interface)
        can->tray = open_interface(can, settings->tray_interface, settings->tray_bitrate,
                                   (struct can_transport_callbacks){on_tray_frame, NULL, can});
    for (size_t i = 0; i < can->port_count; i++)
        start_serving(can, &can->ports[i]);
    return (struct adapter *)can;
}

static void close_can(struct adapter *adapter)
{
    struct can *can = (struct can *)adapter;
    for (struct port *port = can->ports; port < can->ports + can->port_count; port++) {
        publisher_free(port->publisher);
        responder_free(port->responder);
        port->bus->ops->close(port->bus);
    }
    if (can->tray)
        can->tray->ops->close(can->tray);
    free(can);
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct can *can = (const struct can *)adapter;
    bool well = true;
    text_format(text, size, "node 0x%02X", can_hub_node(can->settings));
    for (const struct port *port = can->ports; port < can->ports + can->port_count; port++) {
        text_append(text, size, "; ");
        well &= port->bus->ops->health(port->bus, text, size);
    }
    if (can->tray) {
        text_append(text, size, "; tray ");
        well &= can->tray->ops->health(can->tray, text, size);
    }
    return well;
}

static struct can_message read_request(const struct can_settings *settings,
                                       const struct channel_config *channel)
{
    uint8_t data[] = {HLP_CHANNEL, (uint8_t)channel->number, (uint8_t)(channel->number >> 8)};
    return hlp_message((struct hlp_route){can_hub_node(settings), HLP_READ, 0}, data, sizeof data);
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    struct can_message request = read_request(self->settings, channel);
    text_format(text, size, "%03X#%02X%02X%02X", request.id, request.data[0], request.data[1],
                request.data[2]);
    if (self->map.fields)
        map_locate(self->map.fields, channel->number, text, size);
    return true;
}

static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    const struct can_settings *settings = self->settings;
    struct can_message request = read_request(settings, channel);
    char host[INET6_ADDRSTRLEN], bus[160];
    if (settings->socketcand.length) {
        struct endpoint address = endpoint_for_local_client(&settings->socketcand);
        endpoint_host(&address, host);
        text_format(bus, sizeof bus, "\"" SOCKETCAND_BUS "\", \"socketcand\", host=\"%s\", port=%u",
                    host, endpoint_port(&settings->socketcand));
    } else {
        text_format(bus, sizeof bus, "\"%s\", \"socketcan\"", settings->interface);
    }
    fprintf(out,
            "    /usr/bin/python3 -c 'import can, struct; bus = can.Bus(%s); "
            "bus.send(can.Message(arbitration_id=0x%03X, is_extended_id=False, "
            "data=[0x%02X, %u, %u])); print(struct.unpack(\"<3xfx\", next("
            "m for m in bus if m.arbitration_id == 0x%03X).data)[0])'\n",
            bus, request.id, request.data[0], request.data[1], request.data[2], request.id + 1);
}

static const struct export_format exports[] = {
    {"dbc", "the CAN frames and channels, for CAN tools", false, dbc_write},
    {0},
};

static const struct reference_table references[] = {
    {"can-requests", can_requests_print},
    {0},
};

const struct adapter_kind can_adapter = {
    .name = "can",
    .keys = can_keys,
    .settings_size = sizeof(struct can_settings),
    .listens = true,
    .read_map = can_read_map,
    .check = can_check,
    .print_plan = can_print_load,
    .open = open_can,
    .close = close_can,
    .health = health,
    .locate = locate,
    .print_example = print_example,
    .exports = exports,
    .references = references,
};
