/* `lwgate export modbus-csv`: one row for everything that has an address. */
#include <math.h>

#include "adapters/modbus/server.h"
#include "gateway/base/csv.h"
#include "gateway/base/text.h"

#define COLUMNS                                                                        \
    "name,unit_id,address,reference,holding_reference,type,word_order,unit,alarm_low," \
    "alarm_high,writable,description"
#define FORMAT_COLUMNS "integer_scale,bad_value,framing"
#define ACQUIRE_DESCRIPTION "Set it to measure; 1 until that has ended"
#define OK_DESCRIPTION "Good and not in alarm"

/* The first digit of a six-digit reference. */
enum table { COILS = 0, DISCRETE_INPUTS = 1, INPUT_REGISTERS = 3, HOLDING_REGISTERS = 4 };

/* Columns that only some configurations have, so that older files stay as they were. */
struct csv_export {
    const struct export_request *request;
    bool has_format_columns, has_warnings;
};

struct row {
    const char *object, *part; /* the name is OBJECT:PART, or OBJECT alone */
    uint32_t unit_id, address;
    enum table table; /* registers are in both of theirs */
    const char *type, *word_order;
    bool writable;
    const struct channel_config *channel; /* if the row is its value */
    const char *description;
    const struct map_field *mapped; /* if it is of a `map_file` */
};

static struct csv csv_for(const struct export_request *request)
{
    return (struct csv){.out = request->out,
                        .style = request->decimal_comma ? CSV_DECIMAL_COMMA : CSV_DECIMAL_POINT};
}

static void print_reference(struct csv *csv, enum table table, uint32_t address)
{
    csv_number(csv, "%06.0f", table * 100000.0 + address + 1);
}

static bool has_warnings(const struct config *config)
{
    for (uint32_t n = 0; n < config->channel_span; n++)
        if (config->channels[n] && !(isnan(config->channels[n]->limits->warn_low) &&
                                     isnan(config->channels[n]->limits->warn_high)))
            return true;
    return false;
}

static bool has_format_columns(const struct modbus_settings *settings)
{
    const struct value_format *values = &settings->registers.values;
    return settings->map_file || values->type != VALUES_FLOAT32 || values->bad_value.given ||
           settings->framing != FRAMING_TCP;
}

static void print_format_columns(struct csv *csv, const struct modbus_settings *settings,
                                 const struct row *row)
{
    const struct channel_config *channel = row->channel;
    const struct value_format *values = &settings->registers.values;
    bool scaled = channel && values->type != VALUES_FLOAT32;
    bool on_tcp = settings->registers.streams.listen.length;
    if (row->mapped) {
        csv_number(csv, "%.15g", row->mapped->scale);
        csv_number(csv, "%.15g", channel ? row->mapped->bad_value : NAN);
    } else {
        csv_number(csv, "%.15g", scaled ? channel->limits->integer_scale : NAN);
        csv_number(csv, "%.15g", channel ? value_when_bad(values) : NAN);
    }
    csv_text(csv, framing_names[on_tcp ? settings->framing : FRAMING_RTU]);
}

static void print_row(const struct csv_export *export, const struct row *row)
{
    const struct export_request *request = export->request;
    struct csv csv = csv_for(request);
    char name[2 * MAX_NAME];
    csv_text(&csv, text_format(name, sizeof name, "%s%s%s", row->object, row->part ? ":" : "",
                               row->part ? row->part : ""));
    csv_number(&csv, "%.0f", row->unit_id);
    csv_number(&csv, "%.0f", row->address);
    print_reference(&csv, row->table, row->address);
    if (row->table == INPUT_REGISTERS)
        print_reference(&csv, HOLDING_REGISTERS, row->address);
    else
        csv_text(&csv, "");
    csv_text(&csv, row->type);
    csv_text(&csv, row->word_order);
    csv_text(&csv, row->channel ? row->channel->unit : "");
    csv_number(&csv, "%.15g", row->channel ? row->channel->limits->alarm_low : NAN);
    csv_number(&csv, "%.15g", row->channel ? row->channel->limits->alarm_high : NAN);
    csv_text(&csv, row->writable ? "yes" : "no");
    csv_text(&csv, row->description);
    if (export->has_format_columns)
        print_format_columns(&csv, request->adapter->settings, row);
    if (export->has_warnings) {
        csv_number(&csv, "%.15g", row->channel ? row->channel->limits->warn_low : NAN);
        csv_number(&csv, "%.15g", row->channel ? row->channel->limits->warn_high : NAN);
    }
    csv_end_row(&csv);
}

static void print_record(const struct csv_export *export, const struct register_block *block,
                         uint32_t number, const char *object)
{
    const struct export_request *request = export->request;
    const struct modbus_settings *settings = request->adapter->settings;
    bool of_channel = block == &channel_block;
    for (const struct register_field *each = block->fields; each->name; each++) {
        const struct register_field *field = register_as_served(each, &settings->registers.values);
        bool wide = register_words(field) == 2;
        struct row row = {
            .object = object,
            .part = field->name,
            .unit_id = of_channel ? unit_of_channel(settings, number) : settings->unit,
            .address = register_address(block, number) + field->offset,
            .table = INPUT_REGISTERS,
            .type = register_type_name(field->type),
            .word_order = wide ? word_order_names[settings->registers.word_order] : "",
            .writable = register_is_writable(field),
            .description = field->doc,
        };
        if (each == register_field(&channel_block, "value")) {
            row.part = NULL;
            row.channel = config_channel(request->config, number);
            row.description = row.channel->description;
        }
        print_row(export, &row);
    }
}

static void print_bit(const struct csv_export *export, enum table table, uint32_t number,
                      const char *object)
{
    const struct export_request *request = export->request;
    const struct modbus_settings *settings = request->adapter->settings;
    bool coil = table == COILS;
    struct row row = {
        .object = object,
        .part = coil ? "acquire" : "ok",
        .unit_id = settings->unit,
        .address = number,
        .table = table,
        .type = "bit",
        .word_order = "",
        .writable = coil && request->adapter->access >= ACCESS_MEASURE,
        .description = coil ? ACQUIRE_DESCRIPTION : OK_DESCRIPTION,
    };
    print_row(export, &row);
}

static const char *description_of(const struct map_field *field)
{
    if (field->content == MAP_STATUS && !map_status_has_count(field))
        return "The status byte, which is 0x01 when all is well";
    if (field->content == MAP_STATUS || field->content == MAP_AGE)
        return register_field(&channel_block, field->content == MAP_AGE ? "age" : "status")->doc;
    if (field->content == MAP_REGISTER)
        return field->standard->doc;
    return field->content == MAP_OK ? OK_DESCRIPTION : ACQUIRE_DESCRIPTION;
}

static void print_mapped(const struct csv_export *export, const struct map_field *field)
{
    const struct export_request *request = export->request;
    const struct modbus_settings *settings = request->adapter->settings;
    const struct channel_config *channel =
        field->content == MAP_VALUE ? config_channel(request->config, field->number) : NULL;
    bool wide = map_field_registers(field) > 1;
    enum access needed = channel ? ACCESS_CONTROL : ACCESS_MEASURE;
    struct row row = {
        .object = field->name,
        .unit_id = settings->unit,
        .address = field->address,
        .table = INPUT_REGISTERS,
        .type = map_types[field->type].name,
        .word_order = wide ? word_order_names[settings->registers.word_order] : "",
        .writable = field->writable && request->adapter->access >= needed,
        .channel = channel,
        .description = channel ? channel->description : description_of(field),
        .mapped = field,
    };
    print_row(export, &row);
}

bool modbus_export_csv(const struct export_request *request)
{
    const struct config *config = request->config;
    struct csv csv = csv_for(request);
    const struct csv_export export = {request, has_format_columns(request->adapter->settings),
                                      has_warnings(config)};
    char heading[256];
    csv_heading(&csv, text_format(heading, sizeof heading, COLUMNS "%s%s",
                                  export.has_format_columns ? "," FORMAT_COLUMNS : "",
                                  export.has_warnings ? ",warn_low,warn_high" : ""));
    const struct site_map *map = request->adapter->map.fields;
    for (size_t i = 0; map && i < map->count; i++)
        print_mapped(&export, &map->fields[i]);
    if (map)
        return true;
    for (uint32_t n = 0; n < config->channel_span; n++) {
        if (!config->channels[n])
            continue;
        print_record(&export, &channel_block, n, config->channels[n]->name);
        print_bit(&export, DISCRETE_INPUTS, n, config->channels[n]->name);
    }
    for (uint32_t n = 0; n < config->instrument_span; n++)
        if (config->numbered[n])
            print_bit(&export, COILS, n, config->numbered[n]->name);
    for (uint32_t n = 0; n < config->driver_span; n++)
        if (config->drivers[n])
            print_record(&export, &driver_block, n, config->drivers[n]->name);
    print_record(&export, &status_block, 0, status_block.name);
    for (uint32_t n = 0; n < mailbox_block.count; n++) {
        char object[16];
        text_format(object, sizeof object, "%s%u", mailbox_block.name, n);
        print_record(&export, &mailbox_block, n, object);
    }
    return true;
}
