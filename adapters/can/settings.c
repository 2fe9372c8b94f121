#include "adapters/can/settings.h"

#include <net/if.h>
#include <string.h>

#include "adapters/can/transport.h"
#include "gateway/base/admission.h"
#include "proto/bytes.h"
#include "proto/hlp.h"

#define CAN_KEY(field, type) KEY(struct can_settings, field, type)
#define BITRATES .min = 5000, .max = 1000000
#define CONTROLLER_NODES .min = HLP_FIRST_CONTROLLER, .max = HLP_LAST_CONTROLLER

const struct key can_keys[] = {
    {CAN_KEY(socketcand, key_listen), .doc = "Where to serve the built-in bus, `can0`"},
    {CAN_KEY(max_clients, key_integer), .fallback = "32", .min = 1, .max = MAX_CLIENTS_LIMIT,
     .doc = "Clients of the built-in bus at one time"},
    {CAN_KEY(interface, key_text), .max = IFNAMSIZ - 1,
     .doc = "A SocketCAN interface, such as `can0` or `vcan0`"},
    {CAN_KEY(bitrate, key_integer), BITRATES,
     .doc = "Bits a second to set on `interface`. A virtual bus takes it as the base of "
            "`bus_share`, in place of 1000000"},
    {CAN_KEY(restart_ms, key_integer), .min = 1, .max = 60000,
     .doc = "Milliseconds from bus-off until the kernel restarts the controller, to set on "
            "`interface` and `tray_interface`"},
    {CAN_KEY(node, key_integer), .min = 1, .max = HLP_BROADCAST - 1,
     .doc = "The hub's node. Required with `interface`; otherwise 0x40"},
    {CAN_KEY(driver_node, key_integer), CONTROLLER_NODES,
     .doc = "The node of driver 0, usually 0x20; the others follow, up to 0x3F. Without it, "
            "drivers and sockets are not nodes"},
    {CAN_KEY(publish, key_choice), .fallback = "none", CHOICES("none", "change", "all"),
     .doc = "Send a DATA frame when a channel's value or status changes, or for every reading"},
    {CAN_KEY(refresh, key_duration), .fallback = "10s", .min = 0.05, .max = 86400, CHOICES("never"),
     .doc = "The longest time between two DATA frames of a channel"},
    {CAN_KEY(alerts, key_flag), .fallback = "no",
     .doc = "Send an ALERT when a channel's status or a driver's link changes"},
    {CAN_KEY(bus_share, key_integer), .fallback = "30", .min = 1, .max = 100,
     .doc = "The per cent of the bit rate that alerts and DATA may take"},
    {CAN_KEY(tray_interface, key_text), .max = IFNAMSIZ - 1,
     .doc = "A second SocketCAN interface, with real boards, to route to"},
    {CAN_KEY(tray_node, key_integer), CONTROLLER_NODES,
     .doc = "The tray controller's node, through which hosts reach `tray_interface`"},
    {CAN_KEY(tray_bitrate, key_integer), BITRATES,
     .doc = "Bits a second to set on `tray_interface`"},
    {0},
};

uint8_t can_hub_node(const struct can_settings *settings)
{
    return (uint8_t)(settings->node ? settings->node : HLP_HUB);
}

const struct driver_config *can_driver_at(const struct can_settings *settings,
                                          const struct config *config, unsigned node)
{
    if (!settings->driver_node || node < settings->driver_node || node > HLP_LAST_CONTROLLER)
        return NULL;
    return config_driver(config, node - settings->driver_node);
}

/* Goes by which keys were written, so that a bad value is not also reported as missing. */
static void check_companions(const struct section *section, struct diag *diag)
{
    static const struct {
        const char *key, *needs, *or_else, *remedy;
    } rules[] = {
        {"interface", "node", NULL,
         "real boards use these ids too, so add a free one: node = 0x40"},
        {"tray_interface", "tray_node", NULL, "add a free node from 0x20 to 0x3F"},
        {"tray_node", "tray_interface", NULL, "name the interface that the boards are on"},
        {"tray_bitrate", "tray_interface", NULL, "name the interface that the boards are on"},
        {"restart_ms", "interface", "tray_interface", "name one, or remove this line"},
    };
    for (size_t i = 0; i < ARRAY_LEN(rules); i++)
        if (section_find(section, rules[i].key) && !section_find(section, rules[i].needs) &&
            !(rules[i].or_else && section_find(section, rules[i].or_else)))
            diag_error(diag, section_line(section, rules[i].key), "'%s' needs '%s'; %s",
                       rules[i].key, rules[i].needs, rules[i].remedy);
    if (!section_find(section, "socketcand") && !section_find(section, "interface"))
        diag_error(diag, section->line,
                   "this [can] section has no bus; add socketcand = 127.0.0.1:29536, or an "
                   "interface and a node");
}

static bool same_interface(const char *a, const char *b)
{
    return a && b && strcmp(a, b) == 0;
}

static void check_interface_name(const struct section *section, const char *key, const char *name,
                                 struct diag *diag)
{
    if (name && (!*name || strpbrk(name, " /:")))
        diag_error(diag, section_line(section, key),
                   "%s: '%s' cannot be the name of an interface; give one that `ip link` lists",
                   key, name);
}

static void check_nodes(const struct adapter_config *self, const struct config *config,
                        struct diag *diag)
{
    const struct can_settings *settings = self->settings;
    const struct driver_config *driver = can_driver_at(settings, config, settings->node);
    if (driver)
        diag_error(diag, section_line(self->section, "node"),
                   "node 0x%02X is also that of driver %s; change node or driver_node",
                   settings->node, driver->name);
    driver = can_driver_at(settings, config, settings->tray_node);
    if (driver || (settings->tray_node && settings->tray_node == settings->node))
        diag_error(diag, section_line(self->section, "tray_node"),
                   "tray_node 0x%02X is also that of %s%s; choose a free node", settings->tray_node,
                   driver ? "driver " : "the hub", driver ? driver->name : "");
    if (settings->driver_node &&
        settings->driver_node + config->driver_span > HLP_LAST_CONTROLLER + 1)
        diag_warning(diag, section_line(self->section, "driver_node"),
                     "drivers from number %u on get no node, as nodes end at 0x3F; reach them by "
                     "operations sent to the hub",
                     HLP_LAST_CONTROLLER + 1 - settings->driver_node);
}

static bool has_node(const struct can_settings *settings, const struct config *config,
                     unsigned node)
{
    return node == settings->node || node == settings->tray_node ||
           can_driver_at(settings, config, node);
}

static bool differ(uint32_t a, uint32_t b)
{
    return a && b && a != b;
}

static void check_pair(const struct adapter_config *self, const struct adapter_config *earlier,
                       const struct config *config, struct diag *diag)
{
    const struct can_settings *ours = self->settings, *theirs = earlier->settings;
    if (same_interface(ours->tray_interface, theirs->tray_interface))
        diag_error(diag, section_line(self->section, "tray_interface"),
                   "[%s] already routes to %s; a tray has one controller", earlier->label,
                   ours->tray_interface);
    if (same_interface(ours->tray_interface, theirs->interface) &&
        same_interface(ours->interface, theirs->tray_interface))
        diag_error(diag, section_line(self->section, "tray_interface"),
                   "[%s] routes between the same interfaces the other way; remove one route",
                   earlier->label);
    if (!same_interface(ours->interface, theirs->interface))
        return;
    unsigned line = section_line(self->section, "interface");
    if (differ(ours->bitrate, theirs->bitrate) || differ(ours->restart_ms, theirs->restart_ms))
        diag_error(diag, line, "[%s] gives %s another bitrate or restart_ms; make them agree",
                   earlier->label, ours->interface);
    for (unsigned node = 1; node < HLP_BROADCAST; node++) {
        if (has_node(ours, config, node) && has_node(theirs, config, node)) {
            diag_error(diag, line, "[%s] already has node 0x%02X on %s; choose other nodes",
                       earlier->label, node, ours->interface);
            return;
        }
    }
}

static void check_refresh(const struct adapter_config *self, const struct config *config,
                          struct diag *diag)
{
    const struct can_settings *settings = self->settings;
    if (settings->publish == PUBLISH_NONE || !settings->bus_share || !settings->refresh)
        return;
    uint32_t bitrate = settings->bitrate ? settings->bitrate : CAN_ASSUMED_BITRATE;
    double bits = (double)config->channel_names.count * can_standard_frame_bits(CAN_MESSAGE_BYTES);
    double seconds = bits / (bitrate * (settings->bus_share / 100.0));
    if (seconds > to_seconds(settings->refresh))
        diag_warning(diag, section_line(self->section, "refresh"),
                     "publishing every channel takes %.3g s at %u%% of %u bit/s, which is longer "
                     "than refresh; raise refresh or bus_share",
                     seconds, settings->bus_share, bitrate);
}

void can_check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct can_settings *settings = self->settings;
    check_companions(self->section, diag);
    check_interface_name(self->section, "interface", settings->interface, diag);
    check_interface_name(self->section, "tray_interface", settings->tray_interface, diag);
    if (same_interface(settings->interface, settings->tray_interface))
        diag_error(diag, section_line(self->section, "tray_interface"),
                   "%s is both interface and tray_interface; the tray needs a bus of its own",
                   settings->interface);
    if (settings->tray_interface && settings->socketcand.length && !self->allow.count &&
        !endpoint_is_loopback(&settings->socketcand))
        diag_warning(diag, section_line(self->section, "tray_interface"),
                     "anyone who reaches %s can write to the tray's boards, whatever `access` "
                     "says; add `allow`",
                     settings->socketcand.text);
    check_nodes(self, config, diag);
    check_refresh(self, config, diag);
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++)
        if (config->adapters[i]->kind == self->kind)
            check_pair(self, config->adapters[i], config, diag);
}
