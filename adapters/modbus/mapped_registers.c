/* The registers of a section with a `map_file`. */
#include <math.h>
#include <stdlib.h>

#include "adapters/modbus/server.h"
#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "gateway/config/driver.h"
#include "proto/bytes.h"

/* An output that has been written. It has one operation under way, and the latest write behind
 * that. It is known by name, since a reload may renumber it. */
struct mapped_output {
    struct mapped_output *next;
    struct engine *engine;
    struct caller *caller;
    char name[MAX_NAME + 1], peer[100];
    double value; /* the last that was written */
    bool is_waiting;
};

static const struct site_map *map_of(const struct modbus_server *modbus)
{
    return modbus->server.config->map.fields;
}

/* The first field that ends after this address, or the end of the fields. */
static const struct map_field *field_from(const struct site_map *map, uint32_t address)
{
    size_t low = 0, high = map->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (map->fields[middle].address + map_field_registers(&map->fields[middle]) <= address)
            low = middle + 1;
        else
            high = middle;
    }
    return &map->fields[low];
}

/* Where in the field's bits one of its registers lies. */
static unsigned shift_of(enum word_order order, uint32_t registers, uint32_t index)
{
    return 16 * (order == ORDER_CDAB || order == ORDER_DCBA ? index : registers - 1 - index);
}

/* As in the standard map, `word_order` leaves a single register alone. */
static uint16_t in_byte_order(enum word_order order, uint32_t registers, uint16_t word)
{
    bool swaps = registers > 1 && (order == ORDER_BADC || order == ORDER_DCBA);
    return (uint16_t)(swaps ? word << 8 | word >> 8 : word);
}

bool mapped_covers(const struct modbus_server *modbus, struct mb_range range)
{
    const struct site_map *map = map_of(modbus);
    const struct map_field *field = field_from(map, range.first);
    return field < map->fields + map->count && field->address < (uint32_t)range.first + range.count;
}

void mapped_read(const struct modbus_server *modbus, struct mb_range range, uint16_t *words)
{
    const struct site_map *map = map_of(modbus);
    enum word_order order = modbus->settings->registers.word_order;
    struct register_source snapshot = map_snapshot(modbus->server.engine);
    for (uint32_t i = 0; i < range.count; i++)
        words[i] = 0;
    for (const struct map_field *field = field_from(map, range.first);
         field < map->fields + map->count && field->address < (uint32_t)range.first + range.count;
         field++) {
        uint64_t bits = map_field_bits(map, field, &snapshot);
        uint32_t registers = map_field_registers(field);
        for (uint32_t i = 0; i < registers; i++)
            if (field->address + i - range.first < range.count)
                words[field->address + i - range.first] = in_byte_order(
                    order, registers, (uint16_t)(bits >> shift_of(order, registers, i)));
    }
}

/* Outputs. */

/* A refusal is logged and counted with the operations. */
static enum result_code start_output(struct mapped_output *output)
{
    const struct channel_config *channel =
        config_find_channel(engine_config(output->engine), output->name);
    struct operation operation;
    output->is_waiting = false;
    if (channel && is_output(channel) && output_operation(channel, output->value, &operation))
        return caller_start(output->caller, &operation, output->peer);
    log_warning("%s was not set to %g, which a reload has made impossible", output->name,
                output->value);
    return RESULT_BAD_REQUEST;
}

static void on_output_set(void *context)
{
    struct mapped_output *output = context;
    if (output->is_waiting)
        start_output(output);
}

static struct mapped_output *output_named(struct modbus_server *modbus, const char *name)
{
    struct mapped_output *output = name_index_find(&modbus->output_names, name);
    if (output)
        return output;
    output = NEW(struct mapped_output);
    output->next = modbus->outputs;
    output->engine = modbus->server.engine;
    output->caller = caller_new(output->engine, modbus->server.config, on_output_set, output);
    text_format(output->name, sizeof output->name, "%s", name);
    name_index_add(&modbus->output_names, output->name, output);
    return modbus->outputs = output;
}

void mapped_free_outputs(struct modbus_server *modbus)
{
    for (struct mapped_output *output; (output = modbus->outputs); free(output)) {
        modbus->outputs = output->next;
        caller_free(output->caller);
    }
    name_index_free(&modbus->output_names);
}

static bool has_level(const struct channel *channel, double value)
{
    struct operation present, wanted;
    return channel_is_good(channel) &&
           output_operation(channel->config, channel->value, &present) &&
           output_operation(channel->config, value, &wanted) && present.value == wanted.value;
}

static enum mb_exception set_output(struct modbus_server *modbus, const struct map_field *field,
                                    double value, const char *peer)
{
    struct mapped_output *output = output_named(modbus, field->name);
    enum result_code last = caller_code(output->caller);
    /* After an operation that failed, the channel may not show what the head has been sent. */
    bool is_settled = last == RESULT_IDLE || last == RESULT_DONE;
    if (last == RESULT_PENDING
            ? value == output->value
            : is_settled && has_level(engine_channel(output->engine, field->number), value))
        return MB_OK;
    output->value = value;
    output->is_waiting = true;
    text_format(output->peer, sizeof output->peer, "%s, register %u", peer, field->address);
    enum result_code code = last == RESULT_PENDING ? last : start_output(output);
    return code == RESULT_PENDING ? MB_OK
           : code == RESULT_BUSY  ? MB_SERVER_BUSY
                                  : MB_SERVER_FAILURE;
}

/* Writes. */

static double written_number(const struct modbus_server *modbus, const struct map_field *field,
                             const uint16_t *words)
{
    enum word_order order = modbus->settings->registers.word_order;
    uint32_t registers = map_field_registers(field);
    uint64_t bits = 0;
    for (uint32_t i = 0; i < registers; i++)
        bits |= (uint64_t)in_byte_order(order, registers, words[i])
                << shift_of(order, registers, i);
    return map_number_of(field->type, bits);
}

/* Turns what was written into the output's own unit, if it may be set so. */
static enum mb_exception check_output(const struct modbus_server *modbus,
                                      const struct map_field *field, double *number)
{
    const struct channel *channel = engine_channel(modbus->server.engine, field->number);
    struct operation operation;
    if (modbus->server.config->access < ACCESS_CONTROL)
        return MB_ILLEGAL_FUNCTION;
    if (*number == field->bad_value)
        return MB_ILLEGAL_VALUE;
    /* What the field reads can be written back, though its rounding may lead out of the range. */
    *number = map_scale_value(field, channel->value) == *number && channel_is_good(channel)
                  ? channel->value
                  : *number / field->scale;
    if (!output_operation(channel->config, *number, &operation))
        return MB_ILLEGAL_VALUE;
    uint32_t driver = channel->config->source->instrument->driver->number;
    return engine_driver(modbus->server.engine, driver).state == DRIVER_DOWN ? MB_SERVER_FAILURE
                                                                             : MB_OK;
}

static enum mb_exception check_acquire(const struct modbus_server *modbus, double number)
{
    return modbus->server.config->access < ACCESS_MEASURE ? MB_ILLEGAL_FUNCTION
           : isnan(number)                                ? MB_ILLEGAL_VALUE
                                                          : MB_OK;
}

/* How many fields the range is made of. 0 unless they are all whole and writable, with no gap. */
static size_t count_writable(const struct site_map *map, struct mb_range range)
{
    const struct map_field *first = field_from(map, range.first), *field = first;
    uint32_t address = range.first, end = address + range.count;
    for (; address < end; address += map_field_registers(field++))
        if (field == map->fields + map->count || field->address != address || !field->writable)
            return 0;
    return address == end ? (size_t)(field - first) : 0;
}

enum mb_exception mapped_write(struct modbus_server *modbus, struct mb_range range,
                               const uint16_t *words, const char *peer)
{
    const struct map_field *fields = field_from(map_of(modbus), range.first);
    size_t count = count_writable(map_of(modbus), range);
    double numbers[MB_MAX_WRITE_REGISTERS];
    enum mb_exception exception = count ? MB_OK : MB_ILLEGAL_ADDRESS;
    for (size_t i = 0; i < count && !exception; i++) {
        numbers[i] = written_number(modbus, &fields[i], words + (fields[i].address - range.first));
        exception = fields[i].content == MAP_ACQUIRE
                        ? check_acquire(modbus, numbers[i])
                        : check_output(modbus, &fields[i], &numbers[i]);
    }
    for (size_t i = 0; i < count && !exception; i++) {
        if (fields[i].content != MAP_ACQUIRE)
            exception = set_output(modbus, &fields[i], numbers[i], peer);
        else if (numbers[i] != 0)
            operation_trigger(modbus->server.engine, modbus->server.config->access,
                              fields[i].number);
    }
    return exception;
}
