#include "adapters/modbus/modbus.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/modbus/server.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

static const struct key keys[] = {
    REGISTER_KEYS("256", "10min", "19200", "even"),
    {KEY(struct modbus_settings, unit, key_integer), .fallback = "1", .min = 1, .max = MB_LAST_UNIT,
     .doc = "The unit id of the first 16,000 channels; each further 16,000 take the next id"},
    {KEY(struct modbus_settings, frame_gap, key_duration), .fallback = "50ms", .min = 0.001,
     .max = 5,
     .doc = "For RTU, the silence that ends noise or a broken frame; on the serial line never "
            "less than 20 characters"},
    {KEY(struct modbus_settings, framing, key_choice), .fallback = "tcp", .choices = framing_names,
     .doc = "On `listen`. `rtu` takes RTU frames with no TCP header, as serial servers pass them"},
    {KEY(struct modbus_settings, echo, key_flag), .fallback = "no",
     .doc = "The serial line returns what the gateway sends. Without `serial`, the line behind "
            "the serial server does"},
    {KEY(struct modbus_settings, map_file, key_path),
     .doc = "A CSV file with [your own map](#your-own-map), served in place of the standard one"},
    {REGISTER_KEY("values", values.type, key_choice), .fallback = "float32",
     .choices = value_type_names,
     .doc = "The type of each channel's value. An integer is the value times the channel's "
            "`integer_scale`"},
    {REGISTER_KEY("bad_value", values.bad_value, key_bad_value),
     .doc = "Served, as it is, in place of NaN or the lowest integer"},
    {0},
};

static struct adapter *open_modbus(struct engine *engine, const struct adapter_config *self,
                                   struct diag *diag)
{
    struct libmodbus *library = libmodbus_new();
    if (!library) {
        diag_error(diag, self->section->line,
                   "cannot start [%s]: %s; raise the limit on open files", self->label,
                   strerror(errno));
        return NULL;
    }
    struct modbus_server *modbus = NEW(struct modbus_server);
    *modbus = (struct modbus_server){.settings = self->settings, .library = library};
    struct stream_protocol tcp = framing_for_listen(modbus), rtu = framing_for_serial(modbus);
    if (register_server_open(&modbus->server, engine, self, &tcp, &rtu, diag))
        return (struct adapter *)modbus;
    libmodbus_free(library);
    free(modbus);
    return NULL;
}

static void close_modbus(struct adapter *adapter)
{
    mapped_free_outputs((struct modbus_server *)adapter);
    libmodbus_free(((struct modbus_server *)adapter)->library);
    register_server_close(adapter);
}

static void read_map(struct adapter_config *self, const struct map_file *file)
{
    const struct modbus_settings *settings = self->settings;
    site_map_read(self, file, MAP_MODBUS, settings->registers.values.bad_value);
}

static void check_formats(const struct adapter_config *self, struct diag *diag)
{
    const struct modbus_settings *settings = self->settings;
    const struct stream_settings *streams = &settings->registers.streams;
    const struct value_format *values = &settings->registers.values;
    if (settings->map_file && section_find(self->section, "values"))
        diag_error(diag, section_line(self->section, "values"),
                   "values: the map gives each field its type; remove this line");
    if (!settings->map_file && values->bad_value.given &&
        !value_type_holds(values->type, values->bad_value.number))
        diag_error(diag, section_line(self->section, "bad_value"),
                   "bad_value: %.15g is no %s; give one that is, such as -9999",
                   values->bad_value.number, value_type_names[values->type]);
    if (settings->echo && !streams->serial.path && settings->framing != FRAMING_RTU)
        diag_warning(
            diag, section_line(self->section, "echo"),
            "echo: only an RTU line can echo; add `serial` or framing = rtu, or remove it");
}

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct modbus_settings *settings = self->settings;
    uint32_t pages = settings->map_file ? 1 : register_pages(config),
             highest = MB_LAST_UNIT + 1 - pages;
    register_server_check(self, config, MAX_CHANNELS, diag);
    check_formats(self, diag);
    if (settings->unit > highest)
        diag_error(diag, section_line(self->section, "unit"),
                   "unit: the channels take %u unit ids, and those end at %d; use 1 to %u", pages,
                   MB_LAST_UNIT, highest);
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    const struct modbus_settings *settings = self->settings;
    if (self->map.fields)
        return map_locate(self->map.fields, channel->number,
                          text_format(text, size, "unit %u", settings->unit), size);
    text_format(text, size, "unit %u, register %u", unit_of_channel(settings, channel->number),
                register_address(&channel_block, channel->number));
    enum value_type type = settings->registers.values.type;
    if (type != VALUES_FLOAT32)
        text_append(text, size, ", %s times %g", value_type_names[type],
                    channel->limits->integer_scale);
    return true;
}

static const char *mbpoll_format(const struct register_settings *settings)
{
    bool is_float = settings->values.type == VALUES_FLOAT32;
    if (settings->values.type == VALUES_INT16)
        return "3";
    if (settings->word_order == ORDER_ABCD)
        return is_float ? "3:float -B" : "3:int -B";
    if (settings->word_order == ORDER_CDAB)
        return is_float ? "3:float" : "3:int";
    return "3:hex -c 2"; /* mbpoll swaps words but not bytes */
}

/* There is none for RTU over TCP, which mbpoll lacks, nor for a site's own map. */
static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    const struct modbus_settings *settings = self->settings;
    struct endpoint address;
    char host[INET6_ADDRSTRLEN];
    if (settings->framing == FRAMING_RTU || settings->map_file ||
        !register_server_local_address(self, &address))
        return;
    endpoint_host(&address, host);
    fprintf(out, "    mbpoll -1 -0 -a %u -r %u -t %s -p %u %s\n",
            unit_of_channel(settings, channel->number),
            register_address(&channel_block, channel->number), mbpoll_format(&settings->registers),
            endpoint_port(&address), host);
}

static const struct export_format exports[] = {
    {"modbus-csv", "Every Modbus address, as a table", false, modbus_export_csv},
    {"epics", "st.cmd and its records for the EPICS modbus module", true, modbus_export_epics},
    {0},
};

const struct adapter_kind modbus_adapter = {
    .name = "modbus",
    .keys = keys,
    .settings_size = sizeof(struct modbus_settings),
    .listens = true,
    .has_standard_map = true,
    .read_map = read_map,
    .check = check,
    .open = open_modbus,
    .close = close_modbus,
    .health = register_server_health,
    .locate = locate,
    .print_example = print_example,
    .exports = exports,
    .references = (const struct reference_table[]){{"registers", register_map_print}, {0}},
};
