/* A site's own map, from `map_file`: what a Modbus or CAN section serves where, and in which type.
 * site_map_file.c reads the file, and site_map.c encodes the fields. */
#pragma once

#include "adapters/common/registers/map.h"

enum map_bus { MAP_MODBUS, MAP_CAN };

enum map_type {
    MAP_UINT8,
    MAP_INT16,
    MAP_UINT16,
    MAP_INT32,
    MAP_UINT32,
    MAP_FLOAT32,
    MAP_FLOAT64,
    MAP_TYPE_COUNT
};

extern const struct map_type_info {
    const char *name;
    uint8_t bytes;
    bool is_float;
    double min, max;
} map_types[MAP_TYPE_COUNT];

/* Those up to MAP_AGE are of a channel. */
enum map_content { MAP_VALUE, MAP_STATUS, MAP_OK, MAP_AGE, MAP_ACQUIRE, MAP_REGISTER };

#define MAP_EXTENDED_ID (UINT32_C(1) << 31)

struct map_field {
    uint32_t address; /* its first register; or its frame's id, which may have MAP_EXTENDED_ID */
    uint8_t byte;     /* in that frame */
    bool writable;
    enum map_type type;
    enum map_content content;
    uint32_t number;                       /* of the channel, instrument or driver */
    const struct register_field *standard; /* for MAP_REGISTER: the same in the standard map */
    double scale;
    double bad_value; /* for MAP_VALUE: served in place of one that is missing or does not fit */
    const struct map_field *next_of_channel;
    const char *name;
    unsigned line;
};

/* A reload replaces it, also under an adapter that stays open. Keep no pointer into it. */
struct site_map {
    enum map_bus bus;
    const struct map_field *fields; /* in the order of their addresses; at least one */
    size_t count;
    const struct map_field **of_channel; /* by number: the first of a list, or NULL */
    uint32_t channel_span;
};

/* The file. */

extern const struct key_type key_bad_value; /* struct bad_value */

/* For an adapter's `read_map`. Leaves the section without a map if the file has an error. */
void site_map_read(struct adapter_config *self, const struct map_file *file, enum map_bus bus,
                   struct bad_value bad_value);

/* The fields. */

static inline const struct map_field *map_fields_of(const struct site_map *map, uint32_t channel)
{
    return channel < map->channel_span ? map->of_channel[channel] : NULL;
}

static inline uint32_t map_field_registers(const struct map_field *field)
{
    return map_types[field->type].bytes / 2u;
}

bool map_type_holds(enum map_type type, double number);

/* NaN, the lowest signed integer or the highest unsigned one. No good value is ever served so. */
double map_type_bad_value(enum map_type type);

/* Whether a status field has the count of readings above its status byte. */
bool map_status_has_count(const struct map_field *field);

/* A channel's value in the field's scale and type. NaN if it is missing, does not fit, or would
 * read as `bad_value`. */
double map_scale_value(const struct map_field *field, double value);

/* The channel's status; but a good value that one of its fields cannot hold is out of range. */
uint8_t map_status(const struct site_map *map, const struct channel *channel, uint32_t number);

/* One moment, from which any number of fields are read. */
struct register_source map_snapshot(const struct engine *engine);

/* What the field holds, in the low bytes. */
uint64_t map_field_bits(const struct site_map *map, const struct map_field *field,
                        struct register_source *snapshot);

uint64_t map_bits_of(enum map_type type, double number);
double map_number_of(enum map_type type, uint64_t bits);

/* Appends such as "int16 times 100 at register 4". */
void map_field_describe(const struct site_map *map, const struct map_field *field, char *text,
                        size_t size);

/* Appends that for each field of the channel. False if it has none. */
bool map_locate(const struct site_map *map, uint32_t channel, char *text, size_t size);
