#include "adapters/modbus/epics_db.h"

#include <ctype.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "proto/ca_record.h"

/* The syntax of an EPICS database file. */

#define DB_PREFIX "$(P=" CA_USUAL_PREFIX ")"

enum { DB_NAME_SIZE = CA_STEM_LENGTH + 8 + 1 };
enum { DESC_LENGTH = 39 }; /* the field holds one more, which Channel Access cuts off */

/* The record of a channel, instrument or driver, without the prefix. Returns `out`. */
static const char *db_name(char out[DB_NAME_SIZE], const char *object, const char *suffix)
{
    ca_record_stem(object, out);
    text_append(out, DB_NAME_SIZE, "%s", suffix);
    return out;
}

static __attribute__((format(printf, 3, 4))) void db_field(FILE *db, const char *name,
                                                           const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(db, "    field(%s, \"", name);
    vfprintf(db, format, arguments);
    fputs("\")\n", db);
    va_end(arguments);
}

/* For what a user wrote. It is cut to `limit` bytes, which is at most 39. */
static void db_text_field(FILE *db, const char *name, const char *text, size_t limit)
{
    char spaced[2 * DESC_LENGTH] = "", cut[DESC_LENGTH + 1];
    /* EPICS refuses a field that looks like a macro, however it is escaped. */
    for (size_t length = 0; *text && length + 2 < sizeof spaced; text++) {
        spaced[length++] = *text;
        if (text[0] == '$' && (text[1] == '(' || text[1] == '{'))
            spaced[length++] = ' ';
    }
    fprintf(db, "    field(%s, \"", name);
    for (const char *c = text_format(cut, limit + 1, "%s", spaced); *c; c++)
        fprintf(db, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
    fputs("\")\n", db);
}

static void db_begin(FILE *db, const char *type, const char *name, const char *description)
{
    fprintf(db, "\nrecord(%s, \"" DB_PREFIX "%s\") {\n", type, name);
    db_text_field(db, "DESC", description, DESC_LENGTH);
}

static void db_end(FILE *db)
{
    fputs("}\n", db);
}

/* The records of polling.db. */

#define MAP_RECORD "MAP_OK"
#define TRUST_RECORD "<TRUST>" /* INVALID unless the ports' data is of the exported map */
#define ASKED_SUFFIX ":<ASKED>"
#define ASKED_MAP_FIELD ".B" /* its copy of MAP_OK */
#define HOLD_SUFFIX ":<HOLD>"
#define ROUND_RECORD "<ROUND>"

/* A coil that is written in one round is read in the next, and shown in the one after. */
enum { ROUNDS_UNTIL_SHOWN = 2 };

static const struct {
    const char *name;  /* of its record and of its event */
    unsigned pause_ms; /* after the step before; together they take half a round */
    bool needs_trust;
} steps[POLLING_STEPS] = {
    [SHOW_STATES] = {"<SHOW_STATES>", 0, true},
    [SHOW_VALUES] = {"<SHOW_VALUES>", 150, true},
    [SHOW_BUSY] = {"<SHOW_BUSY>", 200, true},
    [READ_COILS] = {"<READ_COILS>", 50, false},
    [READ_REGISTERS] = {"<READ_REGISTERS>", 100, false},
};

static void write_step(FILE *db, enum polling_step step)
{
    db_begin(db, "calcout", steps[step].name, "Posts the event of this name");
    db_field(db, "INPA", "%s", steps[step].needs_trust ? DB_PREFIX TRUST_RECORD : "1");
    db_field(db, "CALC", "A");
    db_field(db, "OOPT", "When Non-zero");
    db_field(db, "ODLY", "%g", steps[step].pause_ms / 1000.0);
    db_field(db, "OEVT", DB_PREFIX "%s", steps[step].name);
    if (step + 1 < POLLING_STEPS)
        db_field(db, "FLNK", DB_PREFIX "%s", steps[step + 1].name);
    db_end(db);
}

static void polling_write_round(FILE *db)
{
    db_begin(db, "calc", TRUST_RECORD, "The last two checksums have matched");
    db_field(db, "INPA", DB_PREFIX MAP_RECORD ".SEVR");
    db_field(db, "CALC", "B:=C;C:=!A;B&&C");
    db_field(db, "LOLO", "0");
    db_field(db, "LLSV", "INVALID");
    db_field(db, "FLNK", DB_PREFIX ROUND_RECORD);
    db_end(db);

    db_begin(db, "calc", ROUND_RECORD, "Counts the rounds");
    db_field(db, "CALC", "VAL+1");
    db_field(db, "FLNK", DB_PREFIX "%s", steps[0].name);
    db_end(db);
    for (enum polling_step step = 0; step < POLLING_STEPS; step++)
        write_step(db, step);
}

/* The fields that make a record process in that step. */
static void polling_scan_in(FILE *db, enum polling_step step)
{
    db_field(db, "SCAN", "Event");
    db_field(db, "EVNT", DB_PREFIX "%s", steps[step].name);
}

void polling_write_trigger(FILE *db, const char *port, enum polling_step step)
{
    char name[DB_NAME_SIZE];
    db_begin(db, "bo", text_format(name, sizeof name, "<%s>", port), "Makes this port read");
    db_field(db, "DTYP", "asynInt32");
    db_field(db, "OUT", "@asyn(%s)MODBUS_READ", port);
    polling_scan_in(db, step);
    db_end(db);
}

/* What keeps an instrument's BUSY at 1 from a put to ACQUIRE until its coil has been read again. */
static void polling_write_hold(FILE *db, const char *instrument)
{
    char stem[DB_NAME_SIZE], name[DB_NAME_SIZE];
    db_name(stem, instrument, "");
    db_begin(db, "calcout", db_name(name, instrument, ASKED_SUFFIX),
             "The round that shows the last ACQUIRE");
    db_field(db, "INPA", DB_PREFIX "%s:ACQUIRE", stem);
    db_field(db, "INPB", DB_PREFIX MAP_RECORD);
    db_field(db, "INPC", DB_PREFIX ROUND_RECORD);
    db_field(db, "CALC", "A&&B?C+%d:VAL", ROUNDS_UNTIL_SHOWN);
    db_field(db, "OOPT", "On Change");
    db_field(db, "OUT", DB_PREFIX "%s:BUSY.PROC", stem);
    db_end(db);

    db_begin(db, "calc", db_name(name, instrument, HOLD_SUFFIX), "That round has not come yet");
    db_field(db, "INPA", DB_PREFIX ROUND_RECORD);
    db_field(db, "INPB", DB_PREFIX "%s" ASKED_SUFFIX, stem);
    db_field(db, "CALC", "A<B");
    db_end(db);
}

/* The records of lwgate.db. */

enum { EGU_LENGTH = 15 };

/* By enum word_order. */
static const char *const orders[] = {"_BE", "_LE", "_BE_BS", "_LE_BS"};

static void number_input(const struct epics_link *link, const struct register_field *field)
{
    static const char *const types[] = {[REGISTER_UINT16] = "UINT16",
                                        [REGISTER_UINT32] = "INT32",
                                        [REGISTER_FLOAT32] = "FLOAT32",
                                        [REGISTER_INT16] = "INT16",
                                        [REGISTER_INT32] = "INT32"};
    db_field(link->db, "DTYP", "%s", field->type == REGISTER_FLOAT32 ? "asynFloat64" : "asynInt32");
    db_field(link->db, "INP", "@asyn(%s,%u,1)%s%s", link->port, link->offset + field->offset,
             types[field->type],
             register_words(field) == 2 ? orders[link->registers->word_order] : "");
}

static void value_input(const struct epics_link *link, const struct channel_config *channel)
{
    const struct value_format *values = &link->registers->values;
    number_input(link, register_as_served(register_field(&channel_block, "value"), values));
    if (values->type != VALUES_FLOAT32)
        db_field(link->db, "ASLO", "%.15g", 1 / channel->limits->integer_scale);
    polling_scan_in(link->db, SHOW_VALUES);
}

static void masked_link(const struct epics_link *link, const char *name, uint32_t offset,
                        unsigned mask)
{
    db_field(link->db, "DTYP", "asynUInt32Digital");
    db_field(link->db, name, "@asynMask(%s,%u,0x%04X,1)", link->port, link->offset + offset, mask);
}

static void state_input(const struct epics_link *link, const struct register_field *field)
{
    masked_link(link, "INP", field->offset, 0x000F);
    polling_scan_in(link->db, SHOW_STATES);
}

static void state(FILE *db, unsigned value, const char *text, enum ca_severity severity)
{
    static const char *const ordinals[] = {"ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV",
                                           "EI", "NI", "TE", "EL", "TV", "TT", "FT", "FF"};
    const char *ordinal = ordinals[value];
    fprintf(db, "    field(%sVL, \"%u\") field(%sST, \"%s\") field(%sSV, \"%s\")\n", ordinal, value,
            ordinal, text, ordinal, ca_severity_menu.label(severity));
}

/* Through the disable link, which every record type has, with a value that never disables. */
static void inherit_severity(FILE *db, const char *source)
{
    db_field(db, "SDIS", DB_PREFIX "%s CP MS", source);
    db_field(db, "DISV", "-1");
}

static void alarm_limits(FILE *db, const struct channel_config *channel)
{
    static const char *const names[][2] = {[CA_HIHI] = {"HIHI", "HHSV"},
                                           [CA_HIGH] = {"HIGH", "HSV"},
                                           [CA_LOW] = {"LOW", "LSV"},
                                           [CA_LOLO] = {"LOLO", "LLSV"}};
    struct ca_levels levels = CA_LEVELS_OF(channel->limits);
    double limits[CA_LIMIT_COUNT];
    ca_set_alarm_limits(limits, &levels);
    for (enum ca_limit limit = CA_HIHI; limit <= CA_LOLO; limit++) {
        if (isnan(limits[limit]))
            continue;
        db_field(db, names[limit][0], "%.15g", limits[limit]);
        db_field(db, names[limit][1], "%s",
                 ca_severity_menu.label(ca_limit_severity(limit, &levels)));
    }
    if (channel->limits->hysteresis > 0)
        db_field(db, "HYST", "%.15g", channel->limits->hysteresis);
}

static void display_fields(FILE *db, const struct channel_config *channel)
{
    struct value_range range = display_range(channel);
    db_text_field(db, "EGU", channel->unit, EGU_LENGTH);
    db_field(db, "PREC", "%u", channel->limits->precision);
    if (range.low < range.high) {
        db_field(db, "LOPR", "%.15g", range.low);
        db_field(db, "HOPR", "%.15g", range.high);
    }
}

static void status_record(const struct epics_link *link, const struct register_field *field)
{
    FILE *db = link->db;
    char name[DB_NAME_SIZE] = "";
    for (size_t i = 0; field->name[i]; i++)
        name[i] = (char)toupper(field->name[i]);
    db_begin(db, field->type == REGISTER_FLOAT32 ? "ai" : "longin", name, field->name);
    number_input(link, field);
    db_field(db, "SCAN", "I/O Intr");
    if (field->type == REGISTER_FLOAT32)
        db_field(db, "PREC", "3");
    if (strcmp(name, "CHECKSUM") == 0)
        db_field(db, "FLNK", DB_PREFIX MAP_RECORD);
    db_end(db);
}

void epics_status_records(const struct epics_link *link, uint32_t number)
{
    FILE *db = link->db;
    for (const struct register_field *field = status_block.fields; field->name; field++)
        status_record(link, field);
    db_begin(db, "calc", MAP_RECORD, "0: export these files again");
    db_field(db, "INPA", DB_PREFIX "CHECKSUM MS");
    db_field(db, "CALC", "A==%d", (int32_t)link->config->map_checksum);
    db_field(db, "LOLO", "0");
    db_field(db, "LLSV", "INVALID");
    db_field(db, "FLNK", DB_PREFIX TRUST_RECORD);
    db_end(db);
    polling_write_round(link->polling);
}

void epics_channel_records(const struct epics_link *link, uint32_t number)
{
    FILE *db = link->db;
    const struct channel_config *channel = config_channel(link->config, number);
    char value_name[DB_NAME_SIZE], quality_record[DB_NAME_SIZE];
    db_name(value_name, channel->name, "");
    db_name(quality_record, channel->name, ":QUALITY");

    db_begin(db, "ai", value_name, *channel->description ? channel->description : channel->name);
    value_input(link, channel);
    display_fields(db, channel);
    alarm_limits(db, channel);
    inherit_severity(db, quality_record);
    /* An input record would take a put, and no output would change. */
    if (is_output(channel))
        db_field(db, "DISP", "1");
    db_end(db);

    db_begin(db, "mbbi", quality_record, "Quality");
    state_input(link, register_field(&channel_block, "status"));
    for (enum quality quality = 0; quality < QUALITY_COUNT; quality++)
        state(db, quality, quality_name(quality), ca_quality_alarm(quality).severity);
    db_field(db, "UNSV", "INVALID");
    inherit_severity(db, TRUST_RECORD);
    db_end(db);
}

void epics_driver_record(const struct epics_link *link, uint32_t number)
{
    FILE *db = link->db;
    char name[DB_NAME_SIZE];
    db_name(name, config_driver(link->config, number)->name, ":STATE");
    db_begin(db, "mbbi", name, "The link to this driver");
    state_input(link, register_field(&driver_block, "state"));
    for (enum driver_state each = DRIVER_NONE; each <= DRIVER_BUSY; each++)
        state(db, each, driver_state_name(each), ca_driver_severity(each));
    inherit_severity(db, TRUST_RECORD);
    db_end(db);
}

void epics_acquire_record(const struct epics_link *link, uint32_t number)
{
    FILE *db = link->db;
    const char *instrument = config_source(link->config, number)->name;
    char name[DB_NAME_SIZE];
    db_begin(db, "bo", db_name(name, instrument, ":ACQUIRE"), "Write 1 to measure");
    masked_link(link, "OUT", 0, 1);
    db_field(db, "ZNAM", "idle");
    db_field(db, "ONAM", "acquire");
    /* It has no value until it is first written, and that is no fault. */
    db_field(db, "UDFS", "NO_ALARM");
    db_field(db, "STAT", "NO_ALARM");
    /* Under another map, this coil would belong to another instrument. Asking for MAP_OK this way
     * sets BUSY before the write goes out; the forward link counts the hold from its end. */
    db_name(name, instrument, ASKED_SUFFIX);
    db_field(db, "SDIS", DB_PREFIX "%s" ASKED_MAP_FIELD " PP", name);
    db_field(db, "DISV", "0");
    db_field(db, "DISS", "INVALID");
    db_field(db, "FLNK", DB_PREFIX "%s", name);
    db_end(db);
}

void epics_busy_record(const struct epics_link *link, uint32_t number)
{
    FILE *db = link->db;
    const char *instrument = config_source(link->config, number)->name;
    char name[DB_NAME_SIZE];
    db_begin(db, "bi", db_name(name, instrument, ":BUSY"), "A requested measurement has not ended");
    masked_link(link, "INP", 0, 1);
    polling_scan_in(db, SHOW_BUSY);
    db_field(db, "ZNAM", "idle");
    db_field(db, "ONAM", "busy");
    /* While the hold lasts, it reads a simulated 1 in place of the coil. */
    db_field(db, "SIML", DB_PREFIX "%s PP", db_name(name, instrument, HOLD_SUFFIX));
    db_field(db, "SIOL", "1");
    inherit_severity(db, TRUST_RECORD);
    db_end(db);
    polling_write_hold(link->polling, instrument);
}

/* The records of a site's own map. Its addresses do not move with the channels' numbers, so they
 * need no checksum, and its ports are read by the clock. */

static const struct map_field *first_with(const struct site_map *map, uint32_t channel,
                                          enum map_content content)
{
    const struct map_field *field = map_fields_of(map, channel);
    while (field && field->content != content)
        field = field->next_of_channel;
    return field;
}

static const char *mapped_name(char out[DB_NAME_SIZE], const struct map_field *field,
                               const char *suffix)
{
    char name[2 * MAX_NAME];
    return db_name(out, text_format(name, sizeof name, "%s%s", field->name, suffix), "");
}

static void mapped_link(const struct epics_link *link, const char *name,
                        const struct map_field *field)
{
    char type[16] = "";
    for (size_t i = 0; map_types[field->type].name[i]; i++)
        type[i] = (char)toupper(map_types[field->type].name[i]);
    db_field(link->db, "DTYP", "asynFloat64");
    db_field(link->db, name, "@asyn(%s,%u,1)%s%s", link->port, link->offset, type,
             map_field_registers(field) > 1 ? orders[link->registers->word_order] : "");
}

/* A calc record is INVALID while its result is NaN. A held value is told by its status. */
static void mapped_value(const struct epics_link *link, const struct site_map *map,
                         const struct map_field *field)
{
    FILE *db = link->db;
    const struct channel_config *channel = config_channel(link->config, field->number);
    const struct map_field *status = first_with(map, field->number, MAP_STATUS),
                           *ok = first_with(map, field->number, MAP_OK);
    const struct map_field *guard = status ? status : channel->hold_last ? ok : NULL;
    char name[DB_NAME_SIZE];
    db_begin(db, "calc", mapped_name(name, field, ""),
             *channel->description ? channel->description : channel->name);
    db_field(db, "INPA", DB_PREFIX "%s CP MS", mapped_name(name, field, ":raw"));
    db_field(db, "INPB", "%.17g", field->scale);
    if (!isnan(field->bad_value))
        db_field(db, "INPC", "%.17g", field->bad_value);
    if (guard)
        db_field(db, "INPD", DB_PREFIX "%s CP MS", mapped_name(name, guard, ""));
    db_field(db, "CALC", "%s%s?NAN:A/B", isnan(field->bad_value) ? "0" : "A==C",
             guard ? "||(D&15)!=1" : "");
    display_fields(db, channel);
    alarm_limits(db, channel);
    db_end(db);
}

void epics_mapped_input(const struct epics_link *link, const struct site_map *map,
                        const struct map_field *field)
{
    char name[DB_NAME_SIZE];
    db_begin(link->db, "ai", mapped_name(name, field, field->content == MAP_VALUE ? ":raw" : ""),
             field->name);
    mapped_link(link, "INP", field);
    db_field(link->db, "SCAN", "I/O Intr");
    db_end(link->db);
    if (field->content == MAP_VALUE)
        mapped_value(link, map, field);
}

void epics_mapped_output(const struct epics_link *link, const struct map_field *field)
{
    FILE *db = link->db;
    char name[DB_NAME_SIZE], raw[DB_NAME_SIZE];
    db_begin(db, "ao", mapped_name(raw, field, ":set:raw"), field->name);
    mapped_link(link, "OUT", field);
    db_end(db);

    /* A number that the type cannot hold would wrap on its way, so it is not sent. */
    db_begin(db, "calcout", mapped_name(name, field, ":set:calc"), "Scales what is written");
    db_field(db, "INPB", "%.17g", field->scale);
    db_field(db, "INPC", "%.17g", map_types[field->type].min);
    db_field(db, "INPD", "%.17g", map_types[field->type].max);
    db_field(db, "CALC", "A*B>=C&&A*B<=D");
    db_field(db, "OOPT", "When Non-zero");
    db_field(db, "DOPT", "Use OCAL");
    db_field(db, "OCAL", "%s", map_types[field->type].is_float ? "A*B" : "FLOOR(A*B+0.5)");
    db_field(db, "OUT", DB_PREFIX "%s PP", raw);
    db_end(db);

    db_begin(db, "ao", mapped_name(raw, field, ":set"), field->name);
    db_field(db, "OUT", DB_PREFIX "%s.A PP", name);
    db_end(db);
}
