#include "adapters/modbus/epics_records.h"

#include <ctype.h>
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/names.h"

#define PREFIX "$(P=lwgate:)"
#define MAP_RECORD "MAP_OK"

/* A record's name has 60 characters: 12 for the prefix, this stem, and 8 for a suffix. */
enum { STEM_LENGTH = 40, NAME_SIZE = STEM_LENGTH + 8 + 1, EGU_LENGTH = 15 };
enum { DESC_LENGTH = 39 }; /* the field holds one more, which Channel Access cuts off */

/* EPICS takes a dot for the start of a field's name, so dots become colons. A name that this would
 * make ambiguous, or that is too long, ends in its hash. */
static const char *record_name(char out[NAME_SIZE], const char *name, const char *suffix)
{
    bool plain = strlen(name) <= STEM_LENGTH;
    for (const char *c = name; *c; c++)
        plain &= isalnum((unsigned char)*c) || strchr("_-.", *c);
    (plain ? name_shorten : name_with_hash)(name, STEM_LENGTH, out);
    for (char *c = out; *c; c++)
        if (!isalnum((unsigned char)*c) && *c != '-')
            *c = *c == '.' ? ':' : '_';
    text_append(out, NAME_SIZE, "%s", suffix);
    return out;
}

#define FIELD(link, name, ...)                                                          \
    (fprintf((link)->db, "    field(%s, \"", (name)), fprintf((link)->db, __VA_ARGS__), \
     fputs("\")\n", (link)->db))

static void text_field(const struct epics_link *link, const char *name, const char *text,
                       size_t limit)
{
    char spaced[2 * DESC_LENGTH] = "", cut[DESC_LENGTH + 1];
    /* EPICS refuses a field that looks like a macro, however it is escaped. */
    for (size_t length = 0; *text && length + 2 < sizeof spaced; text++) {
        spaced[length++] = *text;
        if (text[0] == '$' && (text[1] == '(' || text[1] == '{'))
            spaced[length++] = ' ';
    }
    fprintf(link->db, "    field(%s, \"", name);
    for (const char *c = text_format(cut, limit + 1, "%s", spaced); *c; c++)
        fprintf(link->db, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
    fputs("\")\n", link->db);
}

static void begin(const struct epics_link *link, const char *type, const char *name,
                  const char *description)
{
    fprintf(link->db, "\nrecord(%s, \"" PREFIX "%s\") {\n", type, name);
    text_field(link, "DESC", description, DESC_LENGTH);
}

static void end(const struct epics_link *link)
{
    fputs("}\n", link->db);
}

static void number_input(const struct epics_link *link, const struct register_field *field)
{
    static const char *const orders[] = {"_BE", "_LE", "_BE_BS", "_LE_BS"};
    static const char *const types[] = {[REGISTER_UINT16] = "UINT16",
                                        [REGISTER_UINT32] = "INT32",
                                        [REGISTER_FLOAT32] = "FLOAT32",
                                        [REGISTER_INT16] = "INT16",
                                        [REGISTER_INT32] = "INT32"};
    FIELD(link, "DTYP", "%s", field->type == REGISTER_FLOAT32 ? "asynFloat64" : "asynInt32");
    FIELD(link, "INP", "@asyn(%s,%u,1)%s%s", link->port, link->offset + field->offset,
          types[field->type],
          register_words(field) == 2 ? orders[link->registers->word_order] : "");
    FIELD(link, "SCAN", "I/O Intr");
}

static void value_input(const struct epics_link *link, const struct channel_config *channel)
{
    const struct value_format *values = &link->registers->values;
    number_input(link, register_as_served(register_field(&channel_block, "value"), values));
    if (values->type != VALUES_FLOAT32)
        FIELD(link, "ASLO", "%.15g", 1 / channel->integer_scale);
}

static void masked_link(const struct epics_link *link, const char *name, uint32_t offset,
                        unsigned mask)
{
    FIELD(link, "DTYP", "asynUInt32Digital");
    FIELD(link, name, "@asynMask(%s,%u,0x%04X,1)", link->port, link->offset + offset, mask);
}

static void bits_input(const struct epics_link *link, uint32_t offset, unsigned mask)
{
    masked_link(link, "INP", offset, mask);
    FIELD(link, "SCAN", "I/O Intr");
}

static void state(const struct epics_link *link, unsigned value, const char *text,
                  const char *severity)
{
    static const char *const ordinals[] = {"ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV",
                                           "EI", "NI", "TE", "EL", "TV", "TT", "FT", "FF"};
    const char *ordinal = ordinals[value];
    fprintf(link->db, "    field(%sVL, \"%u\") field(%sST, \"%s\") field(%sSV, \"%s\")\n", ordinal,
            value, ordinal, text, ordinal, severity);
}

/* Through the disable link, which every record type has, with a value that never disables. */
static void inherit_severity(const struct epics_link *link, const char *source)
{
    FIELD(link, "SDIS", PREFIX "%s CP MS", source);
    FIELD(link, "DISV", "-1");
}

static void limit(const struct epics_link *link, const char *name, const char *severity_name,
                  double value)
{
    if (isnan(value))
        return;
    FIELD(link, name, "%.15g", value);
    FIELD(link, severity_name, "MAJOR");
}

void epics_status_records(const struct epics_link *link, uint32_t number)
{
    for (const struct register_field *field = status_block.fields; field->name; field++) {
        char name[NAME_SIZE] = "";
        for (size_t i = 0; field->name[i]; i++)
            name[i] = (char)toupper(field->name[i]);
        begin(link, field->type == REGISTER_FLOAT32 ? "ai" : "longin", name, field->name);
        number_input(link, field);
        if (field->type == REGISTER_FLOAT32)
            FIELD(link, "PREC", "3");
        end(link);
    }
    begin(link, "calc", MAP_RECORD, "0: export these files again");
    FIELD(link, "INPA", PREFIX "CHECKSUM CP MS");
    FIELD(link, "CALC", "A==%d", (int32_t)link->config->map_checksum);
    FIELD(link, "LOLO", "0");
    FIELD(link, "LLSV", "INVALID");
    end(link);
}

void epics_channel_records(const struct epics_link *link, uint32_t number)
{
    const struct channel_config *channel = config_channel(link->config, number);
    char value_name[NAME_SIZE], quality_record[NAME_SIZE];
    record_name(value_name, channel->name, "");
    record_name(quality_record, channel->name, ":QUALITY");

    begin(link, "ai", value_name, *channel->description ? channel->description : channel->name);
    value_input(link, channel);
    text_field(link, "EGU", channel->unit, EGU_LENGTH);
    FIELD(link, "PREC", "3");
    limit(link, "LOW", "LSV", channel->alarm_low);
    limit(link, "HIGH", "HSV", channel->alarm_high);
    if (channel->hysteresis > 0)
        FIELD(link, "HYST", "%.15g", channel->hysteresis);
    inherit_severity(link, quality_record);
    end(link);

    begin(link, "mbbi", quality_record, "Quality");
    bits_input(link, register_field(&channel_block, "status")->offset, 0x000F);
    for (enum quality quality = 0; quality < QUALITY_COUNT; quality++)
        state(link, quality, quality_name(quality),
              quality == QUALITY_GOOD ? "NO_ALARM" : "INVALID");
    FIELD(link, "UNSV", "INVALID");
    inherit_severity(link, MAP_RECORD);
    end(link);
}

void epics_driver_record(const struct epics_link *link, uint32_t number)
{
    static const char *const severities[] = {"INVALID", "NO_ALARM", "MAJOR", "MINOR"};
    char name[NAME_SIZE];
    record_name(name, config_driver(link->config, number)->name, ":STATE");
    begin(link, "mbbi", name, "The link to this driver");
    bits_input(link, register_field(&driver_block, "state")->offset, 0x000F);
    for (enum driver_state each = DRIVER_NONE; each <= DRIVER_BUSY; each++)
        state(link, each, driver_state_name(each), severities[each]);
    inherit_severity(link, MAP_RECORD);
    end(link);
}

void epics_acquire_record(const struct epics_link *link, uint32_t number)
{
    char name[NAME_SIZE];
    record_name(name, config_instrument(link->config, number)->name, ":ACQUIRE");
    begin(link, "bo", name, "Write 1 to measure");
    masked_link(link, "OUT", 0, 1);
    FIELD(link, "ZNAM", "idle");
    FIELD(link, "ONAM", "acquire");
    /* Under another map, this coil would belong to another instrument. */
    FIELD(link, "SDIS", PREFIX MAP_RECORD);
    FIELD(link, "DISV", "0");
    FIELD(link, "DISS", "INVALID");
    end(link);
}

void epics_busy_record(const struct epics_link *link, uint32_t number)
{
    char name[NAME_SIZE];
    record_name(name, config_instrument(link->config, number)->name, ":BUSY");
    begin(link, "bi", name, "A requested measurement has not ended");
    bits_input(link, 0, 1);
    FIELD(link, "ZNAM", "idle");
    FIELD(link, "ONAM", "busy");
    inherit_severity(link, MAP_RECORD);
    end(link);
}
