/* Reads and checks a map file. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/common/site_map.h"
#include "gateway/base/spreadsheet.h"
#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "gateway/config/driver.h"
#include "gateway/storage/numbering.h"
#include "proto/bytes.h"
#include "proto/can_message.h"

enum { MAX_FIELDS = 65536, MAX_TITLE_ROWS = 50, NO_COLUMN = SPREADSHEET_MAX_COLUMNS };

enum column { ADDRESS, ID, BYTE, NAME, TYPE, SCALE, BAD_VALUE, WRITABLE, COLUMN_COUNT };
enum { ON_MODBUS = 1 << MAP_MODBUS, ON_CAN = 1 << MAP_CAN, ON_BOTH = ON_MODBUS | ON_CAN };

static const struct {
    const char *heading;
    unsigned buses;
    bool required;
} columns[COLUMN_COUNT] = {
    [ADDRESS] = {"address", ON_MODBUS, true},
    [ID] = {"id", ON_CAN, true},
    [BYTE] = {"byte", ON_CAN, true},
    [NAME] = {"name", ON_BOTH, true},
    [TYPE] = {"type", ON_BOTH, true},
    [SCALE] = {"scale", ON_BOTH, false},
    [BAD_VALUE] = {"bad_value", ON_BOTH, false},
    [WRITABLE] = {"writable", ON_MODBUS, false},
};

static const char *const usual_headings[] = {[MAP_MODBUS] =
                                                 "address,name,type,scale,bad_value,writable",
                                             [MAP_CAN] = "id,byte,name,type,scale,bad_value"};

struct reader {
    const struct map_file *file;
    const struct adapter_config *section;
    struct arena *arena;
    struct spreadsheet *sheet;
    enum map_bus bus;
    struct bad_value bad_value;
    size_t at[COLUMN_COUNT]; /* or NO_COLUMN */
    bool has_heading[SPREADSHEET_MAX_COLUMNS];
    struct decimal_marks marks;
    struct map_field *fields;
    size_t count;
};

static bool parse_bad_value(const struct key_input *input, void *field)
{
    struct bad_value *bad_value = field;
    return bad_value->given = key_real.parse(input, &bad_value->number);
}

const struct key_type key_bad_value = {sizeof(struct bad_value), "number", parse_bad_value};

static unsigned line_of(const struct reader *reader, unsigned line_in_file)
{
    return reader->file->first_line + (MAX(line_in_file, 1u) - 1) * MAP_LINE_STEP;
}

/* Reports an error at the current row, and returns false. */
#define refuse(reader, ...) \
    diag_error((reader)->file->diag, line_of(reader, (reader)->sheet->line), __VA_ARGS__)

/* The headings. */

static enum column column_named(const struct reader *reader, const char *heading)
{
    enum column column = 0;
    if (strcasecmp(heading, "bad value") == 0)
        return BAD_VALUE;
    while (column < COLUMN_COUNT && !(columns[column].buses >> reader->bus & 1 &&
                                      strcasecmp(heading, columns[column].heading) == 0))
        column++;
    return column;
}

/* Passes over a title. Returns how many known headings the row has, or 0 if there is none. */
static size_t find_headings(struct spreadsheet *sheet, void *context)
{
    for (unsigned row = 0; row < MAX_TITLE_ROWS && spreadsheet_next_row(sheet); row++) {
        size_t known = 0;
        for (size_t i = 0; i < sheet->count; i++)
            known += column_named(context, sheet->cells[i]) != COLUMN_COUNT;
        if (known >= 2 && *sheet->cells[0] != '#')
            return known;
    }
    return 0;
}

/* Also in the plural. */
static bool is_for_people(const char *heading)
{
    static const char *const headings[] = {"description", "comment", "note", "remark", "unit"};
    for (size_t i = 0; i < ARRAY_LEN(headings); i++)
        if (strncasecmp(heading, headings[i], strlen(headings[i])) == 0 &&
            strlen(heading) <= strlen(headings[i]) + 1)
            return true;
    return false;
}

/* An unknown column is refused, since leaving out such as `offset` would give wrong values. */
static bool read_headings(struct reader *reader)
{
    struct spreadsheet *sheet = reader->sheet;
    const char *usual = usual_headings[reader->bus];
    spreadsheet_find_separator(sheet, find_headings, reader);
    if (!find_headings(sheet, reader))
        return diag_error(reader->file->diag, line_of(reader, 1),
                          "the map has no row of headings; begin it with %s", usual);
    for (enum column column = 0; column < COLUMN_COUNT; column++)
        reader->at[column] = NO_COLUMN;
    for (size_t i = 0; i < sheet->count; i++) {
        const char *heading = sheet->cells[i];
        enum column column = column_named(reader, heading);
        reader->has_heading[i] = *heading;
        if (column == COLUMN_COUNT && *heading && !is_for_people(heading))
            return refuse(reader, "unknown column '%.60s'; use %s, or description for remarks",
                          heading, usual);
        if (column == COLUMN_COUNT)
            continue;
        if (reader->at[column] != NO_COLUMN)
            return refuse(reader, "two columns are called '%s'; keep one", heading);
        reader->at[column] = i;
    }
    for (enum column column = 0; column < COLUMN_COUNT; column++)
        if (columns[column].required && columns[column].buses >> reader->bus & 1 &&
            reader->at[column] == NO_COLUMN)
            return refuse(reader, "the map has no column '%s'; add it", columns[column].heading);
    return true;
}

/* The cells of a row. */

static const char *cell(const struct reader *reader, enum column column)
{
    return spreadsheet_cell(reader->sheet, reader->at[column]);
}

/* As a key of the configuration would be read. */
static bool parse_cell(const struct reader *reader, enum column column, struct key key, void *field)
{
    key.name = columns[column].heading;
    return key.type->parse(&(struct key_input){.key = &key,
                                               .text = cell(reader, column),
                                               .line = line_of(reader, reader->sheet->line),
                                               .diag = reader->file->diag},
                           field);
}

/* A spreadsheet may write 12 as 12.00. */
static bool read_whole(const struct reader *reader, enum column column, uint32_t max,
                       uint32_t *whole)
{
    struct cell_number number;
    if (!spreadsheet_number(reader->sheet, reader->at[column], &number) || !number.mark ||
        number.doubtful || number.value < 0 || number.value > max ||
        number.value != floor(number.value))
        return parse_cell(reader, column, (struct key){.type = &key_integer, .max = max}, whole);
    *whole = (uint32_t)number.value;
    return true;
}

/* An empty cell leaves `value` alone. */
static bool read_real(struct reader *reader, enum column column, double *value)
{
    struct cell_number number;
    if (!*cell(reader, column))
        return true;
    if (!spreadsheet_number(reader->sheet, reader->at[column], &number))
        return refuse(reader, "%s: '%.60s' is not a number; write one such as 100",
                      columns[column].heading, cell(reader, column));
    *value = spreadsheet_take_number(reader->sheet, reader->at[column], &reader->marks);
    return true;
}

static bool read_type(const struct reader *reader, struct map_field *field)
{
    for (field->type = reader->bus == MAP_CAN ? MAP_UINT8 : MAP_INT16; field->type < MAP_TYPE_COUNT;
         field->type++)
        if (strcasecmp(cell(reader, TYPE), map_types[field->type].name) == 0)
            return true;
    return refuse(reader,
                  "type: '%.60s' is no type of this bus; use %sint16, uint16, int32, uint32, "
                  "float32 or float64",
                  cell(reader, TYPE), reader->bus == MAP_CAN ? "uint8, " : "");
}

static bool read_register(const struct reader *reader, struct map_field *field)
{
    return read_whole(reader, ADDRESS, REGISTER_COUNT - 1, &field->address) &&
           (field->address + map_field_registers(field) <= REGISTER_COUNT ||
            refuse(reader, "address: a %s at %u would pass 65535; move it down",
                   map_types[field->type].name, field->address));
}

static bool read_frame(const struct reader *reader, struct map_field *field)
{
    const char *id = cell(reader, ID);
    uint32_t byte = 0;
    if (strncasecmp(id, "0x", 2) != 0)
        return refuse(reader,
                      "id: '%.60s' does not begin with 0x; write it in hexadecimal, such "
                      "as 0x181",
                      id);
    if (!read_whole(reader, ID, CAN_LAST_EXTENDED_ID, &field->address) ||
        !read_whole(reader, BYTE, CAN_MESSAGE_BYTES - 1, &byte))
        return false;
    if (field->address > CAN_LAST_STANDARD_ID || strlen(id + 2) == 8)
        field->address |= MAP_EXTENDED_ID;
    field->byte = (uint8_t)byte;
    return byte + map_types[field->type].bytes <= CAN_MESSAGE_BYTES ||
           refuse(reader, "byte: a %s at %u would pass the end of the frame; use bytes 0 to 7",
                  map_types[field->type].name, byte);
}

/* Names. */

static bool find_part(const struct config *config, const char *owner, const char *part,
                      struct map_field *field)
{
    static const char *const parts[] = {
        [MAP_STATUS] = "status", [MAP_OK] = "ok", [MAP_AGE] = "age"};
    const struct channel_config *channel = config_find_channel(config, owner);
    const struct source_config *source = config_find_source(config, owner);
    const struct driver_config *driver = config_find_driver(config, owner);
    for (field->content = MAP_STATUS; channel && field->content <= MAP_AGE; field->content++) {
        field->number = channel->number;
        if (strcmp(part, parts[field->content]) == 0)
            return true;
    }
    if (source && strcmp(part, "acquire") == 0) {
        field->content = MAP_ACQUIRE;
        field->number = source->number;
        return true;
    }
    field->content = MAP_REGISTER;
    field->number = driver ? driver->number : 0;
    field->standard = driver_block.fields;
    if (driver && strcmp(part, field->standard->name) == 0)
        return true;
    field->standard = status_block.fields;
    while (field->standard->name && strcmp(part, field->standard->name) != 0)
        field->standard++;
    return field->standard->name && strcmp(owner, status_block.name) == 0;
}

static bool read_name(const struct reader *reader, struct map_field *field)
{
    const struct config *config = reader->file->config;
    const char *name = cell(reader, NAME), *colon = strrchr(name, ':');
    const struct channel_config *channel = config_find_channel(config, name);
    char owner[2 * MAX_NAME];
    text_format(owner, sizeof owner, "%.*s", colon ? (int)(colon - name) : 0, name);
    if (channel)
        field->number = channel->number;
    else if (!colon || !find_part(config, owner, colon + 1, field))
        return refuse(reader,
                      "name: there is no '%.100s'; use a channel that `lwgate check` lists, "
                      "CHANNEL:status, CHANNEL:ok, CHANNEL:age, INSTRUMENT:acquire, DRIVER:state "
                      "or a register such as gateway:heartbeat",
                      name);
    field->name = arena_text(reader->arena, name, strlen(name));
    return true;
}

/* What goes with a name. */

static bool check_register_type(const struct reader *reader, const struct map_field *field)
{
    const struct register_field *standard = field->standard;
    bool is_small = standard == driver_block.fields;
    double widest = standard->type == REGISTER_FLOAT32  ? 0.5
                    : standard->type == REGISTER_UINT32 ? UINT32_MAX
                                                        : UINT16_MAX;
    bool loses_digits = standard->type == REGISTER_UINT32 && field->type == MAP_FLOAT32;
    return is_small || (map_type_holds(field->type, widest) && !loses_digits) ||
           refuse(reader, "type: %s does not fit in %s; use %s", field->name,
                  map_types[field->type].name, register_type_name(standard->type));
}

static bool read_scale(struct reader *reader, struct map_field *field)
{
    field->scale = 1;
    if (field->content == MAP_VALUE && !map_types[field->type].is_float)
        field->scale = config_channel(reader->file->config, field->number)->limits->integer_scale;
    if (!read_real(reader, SCALE, &field->scale))
        return false;
    if (field->content != MAP_VALUE && field->content != MAP_AGE && field->scale != 1)
        return refuse(reader, "scale: only a value or an age has one; empty the cell");
    double size = field->content == MAP_VALUE ? fabs(field->scale) : field->scale;
    return (size >= 1e-12 && size <= 1e12) ||
           refuse(reader, "scale: %g is out of range; use 1e-12 to 1e12", field->scale);
}

static bool read_bad_value(struct reader *reader, struct map_field *field)
{
    double number = reader->bad_value.given ? reader->bad_value.number : NAN;
    field->bad_value = map_type_bad_value(field->type);
    if (field->content != MAP_VALUE)
        return !*cell(reader, BAD_VALUE) ||
               refuse(reader, "bad_value: only a channel's value has one; empty the cell");
    if (!read_real(reader, BAD_VALUE, &number))
        return false;
    if (isnan(number))
        return true;
    if (!map_type_holds(field->type, number))
        return refuse(reader,
                      "bad_value: %.15g is no %s; give this row one that is, in a column bad_value",
                      number, map_types[field->type].name);
    field->bad_value = field->type == MAP_FLOAT32 ? (float)number : number;
    return true;
}

static bool check_output(const struct reader *reader, const struct map_field *field)
{
    const struct channel_config *channel = config_channel(reader->file->config, field->number);
    struct operation operation;
    if (field->content != MAP_VALUE || !is_output(channel))
        return refuse(reader, "writable: %s is neither an output nor an acquire; empty the cell",
                      field->name);
    return !output_operation(channel, field->bad_value / field->scale, &operation) ||
           refuse(reader,
                  "writable: %.15g stands for no value, but is also a level of %s; choose another "
                  "bad_value, type or scale",
                  field->bad_value, field->name);
}

static bool read_writable(const struct reader *reader, struct map_field *field)
{
    enum access needed = field->content == MAP_ACQUIRE ? ACCESS_MEASURE : ACCESS_CONTROL;
    if (*cell(reader, WRITABLE) &&
        !parse_cell(reader, WRITABLE, (struct key){.type = &key_flag}, &field->writable))
        return false;
    if (field->writable && field->content != MAP_ACQUIRE && !check_output(reader, field))
        return false;
    if (field->writable && reader->section->access < needed)
        diag_warning(reader->file->diag, field->line,
                     "writable: [%s] will refuse writes to %s; set access = %s to allow them",
                     reader->section->label, field->name, access_name(needed));
    return true;
}

static void read_row(struct reader *reader)
{
    const struct spreadsheet *sheet = reader->sheet;
    struct map_field field = {.line = line_of(reader, sheet->line)};
    for (size_t i = 0; i < sheet->count; i++) {
        if (*sheet->cells[i] && !reader->has_heading[i]) {
            refuse(reader, "'%.60s' is under no heading; remove it, or look for a stray '%c'",
                   sheet->cells[i], sheet->separator == '\t' ? ' ' : sheet->separator);
            return;
        }
    }
    if (!read_name(reader, &field) || !read_type(reader, &field) ||
        !(reader->bus == MAP_CAN ? read_frame : read_register)(reader, &field) ||
        (field.content == MAP_REGISTER && !check_register_type(reader, &field)) ||
        !read_scale(reader, &field) || !read_bad_value(reader, &field) ||
        !read_writable(reader, &field))
        return;
    if ((reader->count & (reader->count - 1)) == 0)
        reader->fields = xrealloc(reader->fields, 2 * reader->count + 1, sizeof field);
    reader->fields[reader->count++] = field;
}

static void read_rows(struct reader *reader)
{
    size_t rows = 0;
    char doubt[400];
    while (spreadsheet_next_row(reader->sheet)) {
        if (*reader->sheet->cells[0] == '#')
            continue;
        if (++rows > MAX_FIELDS) {
            refuse(reader, "the map has more than %d rows; share them between sections",
                   MAX_FIELDS);
            return;
        }
        read_row(reader);
    }
    unsigned line = spreadsheet_doubtful_line(reader->sheet, &reader->marks, doubt, sizeof doubt);
    if (line)
        diag_error(reader->file->diag, line_of(reader, line), "%s", doubt);
    if (!rows)
        refuse(reader, "the map has no fields; add a row for each below the headings");
}

/* The whole map. */

/* In bytes. */
static uint64_t position_of(enum map_bus bus, const struct map_field *field)
{
    return (uint64_t)field->address * (bus == MAP_CAN ? CAN_MESSAGE_BYTES : 2) + field->byte;
}

static int by_address(const void *left, const void *right)
{
    const struct map_field *a = left, *b = right;
    if (a->address != b->address)
        return a->address < b->address ? -1 : 1;
    return a->byte != b->byte ? a->byte - b->byte : (a->line > b->line) - (a->line < b->line);
}

static void check_overlaps(const struct site_map *map, struct diag *diag)
{
    const struct map_field *furthest = NULL;
    uint64_t end = 0;
    for (const struct map_field *field = map->fields; field < map->fields + map->count; field++) {
        uint64_t start = position_of(map->bus, field);
        if (furthest && start < end) {
            const struct map_field *later = field->line > furthest->line ? field : furthest,
                                   *earlier = later == field ? furthest : field;
            char place[100] = "";
            map_field_describe(map, earlier, place, sizeof place);
            diag_error(diag, later->line, "%s overlaps %s, the %s on %s; move one of them",
                       later->name, earlier->name, place,
                       diag_place(diag, earlier->line, later->line).text);
        }
        if (start + map_types[field->type].bytes > end) {
            end = start + map_types[field->type].bytes;
            furthest = field;
        }
    }
}

static void warn_of_held_values(const struct site_map *map, const struct map_file *file)
{
    for (uint32_t number = 0; number < map->channel_span; number++) {
        const struct map_field *value = NULL;
        bool has_status = false;
        for (const struct map_field *field = map_fields_of(map, number); field;
             field = field->next_of_channel) {
            value = field->content == MAP_VALUE ? field : value;
            has_status |= field->content == MAP_STATUS || field->content == MAP_OK;
        }
        if (value && !has_status && config_channel(file->config, number)->hold_last)
            diag_warning(file->diag, value->line,
                         "%s has hold_last, so an old value would look good; add %s:status",
                         value->name, value->name);
    }
}

/* A name may pass to another sensor, so the meaning includes that of its instrument. The record of
 * numbers does not cover this, since `lwgate pin` gives a changed instrument new ones. */
static struct map_entry entry_of(const struct reader *reader, const struct site_map *map,
                                 const struct map_field *field)
{
    const struct config *config = reader->file->config;
    const struct source_config *source =
        field->content <= MAP_AGE       ? config_channel(config, field->number)->source
        : field->content == MAP_ACQUIRE ? config_source(config, field->number)
                                        : NULL;
    char place[100] = "", origin[MEANING_SIZE] = "";
    map_field_describe(map, field, place, sizeof place);
    if (source && !meaning_of(config, OF_INSTRUMENTS, source->number, origin))
        text_format(origin, sizeof origin, "%s", source->origin);
    return (struct map_entry){position_of(map->bus, field), map_types[field->type].bytes,
                              field->line,
                              arena_printf(reader->arena, "%s as %s%s%s", field->name, place,
                                           source ? ", from " : "", origin)};
}

static void build_map(const struct reader *reader, struct adapter_map *result)
{
    struct site_map *map = arena_alloc(reader->arena, 1, sizeof *map);
    struct map_field *fields = arena_alloc(reader->arena, reader->count, sizeof *fields);
    struct map_entry *entries = arena_alloc(reader->arena, reader->count, sizeof *entries);
    uint32_t span = reader->file->config->channel_span;
    memcpy(fields, reader->fields, reader->count * sizeof *fields);
    qsort(fields, reader->count, sizeof *fields, by_address);
    *map = (struct site_map){reader->bus, fields, reader->count,
                             arena_alloc(reader->arena, span + 1, sizeof(void *)), span};
    for (size_t i = map->count; i-- > 0;) {
        entries[i] = entry_of(reader, map, &fields[i]);
        if (fields[i].content > MAP_AGE)
            continue;
        fields[i].next_of_channel = map->of_channel[fields[i].number];
        map->of_channel[fields[i].number] = &fields[i];
    }
    check_overlaps(map, reader->file->diag);
    warn_of_held_values(map, reader->file);
    result->fields = map;
    result->entries = entries;
    result->count = map->count;
}

void site_map_read(struct adapter_config *self, const struct map_file *file, enum map_bus bus,
                   struct bad_value bad_value)
{
    size_t errors = file->diag->errors;
    struct reader reader = {.file = file,
                            .section = self,
                            .arena = &self->map.arena,
                            .sheet = spreadsheet_open(file->bytes, file->length),
                            .bus = bus,
                            .bad_value = bad_value};
    if (!reader.sheet) {
        diag_error(file->diag, file->first_line,
                   "this is a spreadsheet's own file; save it as CSV");
        return;
    }
    if (read_headings(&reader))
        read_rows(&reader);
    if (reader.count)
        build_map(&reader, &self->map);
    if (file->diag->errors > errors)
        self->map = (struct adapter_map){.arena = self->map.arena};
    free(reader.fields);
    spreadsheet_close(reader.sheet);
}
