#include "adapters/can/settings.h"

#include <fnmatch.h>
#include <math.h>
#include <net/if.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/can/mapped_frames.h"
#include "adapters/can/transport.h"
#include "gateway/base/admission.h"
#include "proto/bytes.h"
#include "proto/hlp.h"

#define CAN_KEY(field, type) KEY(struct can_settings, field, type)
#define BITRATES .min = 5000, .max = 1000000
#define CONTROLLER_NODES .min = HLP_FIRST_CONTROLLER, .max = HLP_LAST_CONTROLLER

static bool parse_pattern(const struct key_input *input, void *field)
{
    *(const char **)field = arena_printf(input->arena, "%s", input->text);
    return true;
}

static bool parse_patterns(const struct key_input *input, void *field)
{
    struct can_patterns *patterns = field;
    patterns->items = key_parse_list(input, sizeof(char *), parse_pattern, &patterns->count);
    return patterns->items;
}

static const struct key_type key_patterns = {sizeof(struct can_patterns), "names or patterns",
                                             parse_patterns};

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
     .doc = "The longest time between two DATA frames of a channel, or two mapped frames of an id"},
    {CAN_KEY(alerts, key_flag), .fallback = "no",
     .doc = "Send an ALERT when a channel's status or a driver's link changes"},
    {CAN_KEY(channels, key_patterns),
     .doc = "Limits `publish` and `alerts` to these channels, such as `rtd.* beam.x`"},
    {CAN_KEY(map_file, key_path), .doc = "A CSV file with [frames of your own](#your-own-frames)"},
    {CAN_KEY(bad_value, key_bad_value),
     .doc = "Sent in those frames, as it is, for a value that is missing or does not fit"},
    {CAN_KEY(bus_share, key_integer), .fallback = "30", .min = 1, .max = 100,
     .doc = "The per cent of the bit rate that alerts, DATA and mapped frames may take"},
    {CAN_KEY(tray_interface, key_text), .max = IFNAMSIZ - 1,
     .doc = "A second SocketCAN interface, with real boards, to route to"},
    {CAN_KEY(tray_node, key_integer), CONTROLLER_NODES,
     .doc = "The tray controller's node, through which hosts reach `tray_interface`"},
    {CAN_KEY(tray_bitrate, key_integer), BITRATES,
     .doc = "Bits a second to set on `tray_interface`"},
    {0},
};

bool can_publishes(const struct can_settings *settings, const struct channel_config *channel)
{
    for (size_t i = 0; i < settings->channels.count; i++)
        if (fnmatch(settings->channels.items[i], channel->name, 0) == 0)
            return true;
    return !settings->channels.count;
}

void can_read_map(struct adapter_config *self, const struct map_file *file)
{
    site_map_read(self, file, MAP_CAN, ((const struct can_settings *)self->settings)->bad_value);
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
        {"bad_value", "map_file", NULL, "name one, or remove this line"},
        {"channels", "publish", "alerts", "set one, or remove this line"},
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

/* Whether the section answers, sends or routes this id. */
static bool protocol_uses(const struct can_settings *settings, const struct config *config,
                          const struct can_message *frame)
{
    struct hlp_route route;
    if (!hlp_decode_route(frame, &route))
        return false;
    if (route.via && route.via == settings->tray_node)
        return true;
    bool is_board = route.node >= HLP_FIRST_BOARD && route.node < HLP_FIRST_BOARD + HLP_BOARDS;
    bool is_ours = route.via
                       ? can_driver_at(settings, config, route.via) &&
                             (is_board || route.node == HLP_BROADCAST)
                       : route.node == can_hub_node(settings) || route.node == HLP_BROADCAST ||
                             has_node(settings, config, route.node);
    return is_ours &&
           (hlp_goes_up(route.command) || route.command == HLP_READ || route.command == HLP_WRITE);
}

static int by_id(const void *left, const void *right)
{
    const struct map_field *a = left, *b = right;
    return (a->address > b->address) - (a->address < b->address);
}

/* `other` is the section itself, or one on the same interface. */
static void check_mapped_ids(const struct adapter_config *self, const struct adapter_config *other,
                             const struct config *config, struct diag *diag)
{
    const struct site_map *map = self->map.fields, *theirs = other->map.fields;
    FOR_MAPPED_FRAMES (first, map) {
        struct can_message frame = mapped_frame_blank(map, first);
        if (protocol_uses(other->settings, config, &frame))
            diag_error(diag, first->line,
                       "id: the protocol of [%s] uses 0x%03X; choose another id, or other nodes",
                       other->label, frame.id);
        else if (other != self && theirs &&
                 bsearch(first, theirs->fields, theirs->count, sizeof *first, by_id))
            diag_error(diag, first->line, "id: [%s] also sends 0x%03X there; choose another id",
                       other->label, frame.id);
    }
}

static void check_patterns(const struct adapter_config *self, const struct config *config,
                           struct diag *diag)
{
    const struct can_patterns *patterns = &((const struct can_settings *)self->settings)->channels;
    for (size_t i = 0; i < patterns->count; i++) {
        bool matches = false;
        for (uint32_t n = 0; n < config->channel_span && !matches; n++)
            matches = config->channels[n] &&
                      fnmatch(patterns->items[i], config->channels[n]->name, 0) == 0;
        if (!matches)
            diag_warning(diag, section_line(self->section, "channels"),
                         "channels: '%.100s' matches no channel; correct it, or remove it",
                         patterns->items[i]);
    }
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
    check_mapped_ids(self, earlier, config, diag);
    check_mapped_ids(earlier, self, config, diag);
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

/* What a section sends unasked. */
struct bus_load {
    uint32_t channels, frames; /* with DATA frames; and mapped */
    double round_bits;         /* to send each once */
    double peak_rate;          /* bits a second, if every periodic reading is a change */
};

static double readings_per_second(const struct source_config *source)
{
    return source->period == NEVER || !source->period ? 0 : 1 / to_seconds(source->period);
}

/* The channels of one source change together. */
static double changes_per_second(const struct site_map *map, const struct map_field *first,
                                 const struct config *config)
{
    const struct source_config *sources[CAN_MESSAGE_BYTES] = {0};
    double rate = 0;
    for (size_t i = 0; i < mapped_frame_fields(map, first); i++) {
        if (first[i].content > MAP_AGE) {
            rate += first[i].standard == register_field(&status_block, "heartbeat");
            continue;
        }
        size_t seen = 0;
        sources[i] = config_channel(config, first[i].number)->source;
        while (sources[seen] != sources[i])
            seen++;
        rate += seen == i ? readings_per_second(sources[i]) : 0;
    }
    return rate;
}

static void add_load(struct bus_load *load, const struct can_settings *settings, unsigned bits,
                     double changes_per_second)
{
    load->round_bits += bits;
    load->peak_rate += bits * fmax(changes_per_second, 1 / to_seconds(settings->refresh));
}

static struct bus_load load_of(const struct adapter_config *self, const struct config *config)
{
    const struct can_settings *settings = self->settings;
    const struct site_map *map = self->map.fields;
    struct bus_load load = {0};
    for (uint32_t n = 0; settings->publish != PUBLISH_NONE && n < config->channel_span; n++) {
        if (!config->channels[n] || !can_publishes(settings, config->channels[n]))
            continue;
        load.channels++;
        add_load(&load, settings, can_standard_frame_bits(CAN_MESSAGE_BYTES),
                 readings_per_second(config->channels[n]->source));
    }
    FOR_MAPPED_FRAMES (first, map) {
        struct can_message frame = mapped_frame_blank(map, first);
        load.frames++;
        add_load(&load, settings, can_frame_bits(&frame), changes_per_second(map, first, config));
    }
    return load;
}

static uint32_t bitrate_of(const struct can_settings *settings)
{
    return settings->bitrate ? settings->bitrate : CAN_ASSUMED_BITRATE;
}

void can_print_load(const struct adapter_config *self, const struct config *config, FILE *out)
{
    const struct can_settings *settings = self->settings;
    struct bus_load load = load_of(self, config);
    if (load.frames)
        fprintf(out, "  bus load %.2f%% of %u bit/s: %u mapped frames, %u published channels\n",
                100 * load.peak_rate / bitrate_of(settings), bitrate_of(settings), load.frames,
                load.channels);
}

static void check_load(const struct adapter_config *self, const struct config *config,
                       struct diag *diag)
{
    const struct can_settings *settings = self->settings;
    if (!settings->bus_share || !settings->refresh)
        return;
    struct bus_load load = load_of(self, config);
    double seconds = load.round_bits / (bitrate_of(settings) * (settings->bus_share / 100.0));
    if (load.frames && 100 * load.peak_rate > (double)bitrate_of(settings) * settings->bus_share)
        diag_warning(diag, section_line(self->section, "map_file"),
                     "%u mapped frames and %u published channels: bus load %.2f%% of %u bit/s if "
                     "every periodic reading is a change, so some would be skipped; raise "
                     "bus_share from %u%%",
                     load.frames, load.channels, 100 * load.peak_rate / bitrate_of(settings),
                     bitrate_of(settings), settings->bus_share);
    if (seconds > to_seconds(settings->refresh))
        diag_warning(diag, section_line(self->section, "refresh"),
                     "publishing every %s takes %.3g s at %u%% of %u bit/s, which is longer "
                     "than refresh; raise refresh or bus_share",
                     !load.frames    ? "channel"
                     : load.channels ? "channel and mapped frame"
                                     : "mapped frame",
                     seconds, settings->bus_share, bitrate_of(settings));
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
    check_patterns(self, config, diag);
    check_mapped_ids(self, self, config, diag);
    check_load(self, config, diag);
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++)
        if (config->adapters[i]->kind == self->kind)
            check_pair(self, config->adapters[i], config, diag);
}
