/* Any bytes as a map file of either bus: it is refused with a cause, or its fields lie apart and
 * serve no value that reads back as another, or as `bad_value`. */
#include <assert.h>
#include <math.h>

#include "adapters/common/site_map.h"
#include "gateway/engine/control.h"
#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzz.h"

static const struct config *site(void)
{
    static const char text[] = "[driver d]\naddress = sim\n"
                               "[instrument rtd]\ntype = thermometer\ndriver = d\nsocket = 1\n"
                               "elements = 1 2\n"
                               "[instrument io]\ntype = voltmeter\ndriver = d\nsocket = 2\n"
                               "analog_outputs = 0 0\n";
    static const struct adapter_kind *const adapters[] = {NULL};
    static const struct catalogue catalogue = {adapters, instrument_types, source_kinds};
    static const struct config *config;
    struct diag diag = {.file = "fuzz"};
    if (!config)
        config = must(config_parse(text, sizeof text - 1, &catalogue, &diag));
    diag_clear(&diag);
    return config;
}

static void check_values(const struct map_field *field)
{
    const struct map_type_info *type = &map_types[field->type];
    const double scaled[] = {0,
                             -1,
                             21.5,
                             type->min,
                             type->min - 1,
                             type->max,
                             type->max + 1,
                             -INFINITY,
                             NAN,
                             field->bad_value};
    for (size_t i = 0; i < ARRAY_LEN(scaled); i++) {
        double number = map_scale_value(field, scaled[i] / field->scale);
        if (isnan(number))
            continue;
        assert(number != field->bad_value);
        assert(fabs(number - scaled[i]) <= 0.501 + (type->is_float ? 1e-6 * fabs(number) : 0));
        assert(map_number_of(field->type, map_bits_of(field->type, number)) == number);
    }
}

static void read_map(const uint8_t *data, size_t size, enum map_bus bus)
{
    struct diag diag = {.file = "fuzz"};
    struct adapter_config section = {.label = "fuzz"};
    site_map_read(&section, &(struct map_file){(const char *)data, size, 1, site(), &diag}, bus,
                  (struct bad_value){0});
    assert(!section.map.fields == (diag.errors > 0));
    for (size_t i = 0; i < section.map.count; i++) {
        const struct map_entry *entry = &section.map.entries[i];
        assert(i == 0 || entry[-1].position + entry[-1].bytes <= entry->position);
        if (section.map.fields->fields[i].content == MAP_VALUE)
            check_values(&section.map.fields->fields[i]);
    }
    arena_free(&section.map.arena);
    diag_clear(&diag);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    read_map(data, size, MAP_MODBUS);
    read_map(data, size, MAP_CAN);
    return 0;
}
