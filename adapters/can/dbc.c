#include "adapters/can/dbc.h"

#include <ctype.h>
#include <math.h>
#include <string.h>

#include "adapters/can/mapped_frames.h"
#include "adapters/can/settings.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/hlp.h"
#include "proto/names.h"
#include "proto/status.h"

enum { MAX_DBC_NAME = 32, ALWAYS = -1 };

enum meaning { NUMBER, SELECTOR, STATUS_BYTE, WRITE_STATUS, RESULT_CODE, LINK_STATE };

/* An unsigned field. It is present either ALWAYS, or only for one value of `Address`. */
struct field {
    const char *name; /* NULL ends a table */
    unsigned byte, bytes;
    int address;
    enum meaning meaning;
};

#define ADDRESS_SELECTOR                  \
    {                                     \
        "Address", 0, 1, ALWAYS, SELECTOR \
    }

static const struct message {
    const char *name;
    enum hlp_command command;
    unsigned length;     /* the longest */
    unsigned value_byte; /* of the float that `Channel` selects; 0 if it has none */
    struct field fields[10];
} messages[] = {
    {"Data",
     HLP_DATA,
     8,
     4,
     {{"Channel", 0, 2, ALWAYS, SELECTOR},
      {"Status", 2, 1, ALWAYS, STATUS_BYTE},
      {"Count", 3, 1, ALWAYS, NUMBER}}},
    {"Write", HLP_WRITE, 3, 0, {ADDRESS_SELECTOR, {"Instrument", 1, 2, HLP_CHANNEL, NUMBER}}},
    {"WriteReply",
     HLP_WRITE_REPLY,
     2,
     0,
     {{"Address", 0, 1, ALWAYS, NUMBER}, {"Result", 1, 1, ALWAYS, WRITE_STATUS}}},
    {"Read", HLP_READ, 3, 0, {ADDRESS_SELECTOR, {"Channel", 1, 2, HLP_CHANNEL, NUMBER}}},
    {"ReadReply",
     HLP_READ_REPLY,
     8,
     3,
     {ADDRESS_SELECTOR,
      {"Channel", 1, 2, HLP_CHANNEL, SELECTOR},
      {"Status", 7, 1, HLP_CHANNEL, STATUS_BYTE},
      {"Code", 1, 1, HLP_OUTCOME, RESULT_CODE},
      {"Length", 2, 4, HLP_OUTCOME, NUMBER},
      {"Health", 1, 1, HLP_HEALTH, NUMBER},
      {"Checksum", 2, 4, HLP_HEALTH, NUMBER},
      {"Heartbeat", 6, 2, HLP_HEALTH, NUMBER}}},
    {"Alert",
     HLP_ALERT,
     4,
     0,
     {ADDRESS_SELECTOR,
      {"Channel", 1, 2, HLP_CHANNEL, NUMBER},
      {"Status", 3, 1, HLP_CHANNEL, STATUS_BYTE},
      {"Driver", 1, 1, HLP_DRIVER, NUMBER},
      {"Link", 2, 1, HLP_DRIVER, LINK_STATE},
      {"Started", 1, 3, HLP_STARTED, NUMBER}}},
};

enum { SIGNAL_NAME_SIZE = MAX_NAME + 32 };

struct signal {
    const struct channel_config *channel; /* whose value it is; in a mapped frame, or NULL */
    const struct map_field *field;        /* in a mapped frame */
    bool is_count;                        /* the byte of a status field that counts readings */
    const char *full_name;
    char plain[SIGNAL_NAME_SIZE]; /* as an identifier of any length */
    char name[SIGNAL_NAME_SIZE];
    bool clashes;
};

struct dbc {
    FILE *out;
    uint8_t node;
    struct signal *signals;
    size_t signal_count;
    const struct site_map *map; /* or NULL */
    struct signal *mapped;      /* in the order of their fields */
    size_t mapped_count;
    bool lost_characters;
};

static bool is_field_name(const char *name)
{
    for (size_t i = 0; i < ARRAY_LEN(messages); i++)
        for (const struct field *field = messages[i].fields; field->name; field++)
            if (strcmp(field->name, name) == 0)
                return true;
    return false;
}

static void make_identifier(char *name)
{
    for (; *name; name++)
        if (!isalnum((unsigned char)*name))
            *name = '_';
}

/* rtd.2 becomes rtd_2. Names that are too long, or would be the same, all get their hash: that way
 * a name that an older file had never passes to another channel of this one. */
static void name_signals(struct signal *signals, size_t count)
{
    struct name_index index = {0};
    for (struct signal *signal = signals; signal < signals + count; signal++) {
        const char *name = signal->full_name;
        text_format(signal->name, sizeof signal->name, "%s%s",
                    isalpha((unsigned char)*name) ? "" : "ch_", name);
        memcpy(signal->plain, signal->name, sizeof signal->plain);
        make_identifier(signal->plain);
        struct signal *other = name_index_add(&index, signal->plain, signal);
        if (other)
            other->clashes = signal->clashes = true;
    }
    for (struct signal *signal = signals; signal < signals + count; signal++) {
        if (signal->clashes || strlen(signal->plain) > MAX_DBC_NAME ||
            is_field_name(signal->plain)) {
            char whole[sizeof signal->name];
            memcpy(whole, signal->name, sizeof whole);
            name_with_hash(whole, MAX_DBC_NAME, signal->name);
        }
        make_identifier(signal->name);
    }
    name_index_free(&index);
}

/* DBC files are Latin-1, and their readers agree on no escape for quotes and backslashes. */
static void put_text(struct dbc *dbc, const char *text)
{
    for (const unsigned char *c = (const unsigned char *)text; *c; c++) {
        if (*c < 0x80) {
            fputc(*c == '"' ? '\'' : *c == '\\' ? '/' : *c, dbc->out);
        } else if (*c == 0xC2 || *c == 0xC3) {
            fputc((*c & 3) << 6 | (c[1] & 0x3F), dbc->out);
        } else if (*c >= 0xC0) {
            fputc('?', dbc->out);
            dbc->lost_characters = true;
        }
    }
}

static unsigned id_of(const struct dbc *dbc, const struct message *message)
{
    return hlp_message((struct hlp_route){dbc->node, (uint8_t)message->command, 0}, NULL, 0).id;
}

static size_t signals_in(const struct dbc *dbc, const struct message *message)
{
    return message->value_byte ? dbc->signal_count : 0;
}

static void put_message(struct dbc *dbc, const struct message *message)
{
    bool goes_up = hlp_goes_up(message->command);
    const char *receiver = goes_up ? "Host" : "Gateway";
    fprintf(dbc->out, "BO_ %u %s: %u %s\n", id_of(dbc, message), message->name, message->length,
            goes_up ? "Gateway" : "Host");
    for (const struct field *field = message->fields; field->name; field++) {
        fprintf(dbc->out, " SG_ %s ", field->name);
        if (field->address != ALWAYS)
            fprintf(dbc->out, "m%d%s", field->address, field->meaning == SELECTOR ? "" : " ");
        fprintf(dbc->out, "%s: %u|%u@1+ (1,0) [0|%u] \"\" %s\n",
                field->meaning == SELECTOR ? "M " : "", 8 * field->byte, 8 * field->bytes,
                UINT32_MAX >> (32 - 8 * field->bytes), receiver);
    }
    for (size_t i = 0; i < signals_in(dbc, message); i++) {
        const struct signal *signal = &dbc->signals[i];
        fprintf(dbc->out, " SG_ %s m%u : %u|32@1- (1,0) [0|0] \"", signal->name,
                signal->channel->number, 8 * message->value_byte);
        put_text(dbc, signal->channel->unit);
        fprintf(dbc->out, "\" %s\n", receiver);
    }
    fputc('\n', dbc->out);
}

static void put_comment(struct dbc *dbc, unsigned id, const struct signal *signal)
{
    const char *description = signal->channel ? signal->channel->description : "";
    fprintf(dbc->out, "CM_ SG_ %u %s \"", id, signal->name);
    put_text(dbc, signal->full_name);
    put_text(dbc, *description ? ": " : "");
    put_text(dbc, description);
    fputs("\";\n", dbc->out);
}

static void put_comments(struct dbc *dbc, const struct message *message)
{
    for (size_t i = 0; i < signals_in(dbc, message); i++)
        put_comment(dbc, id_of(dbc, message), &dbc->signals[i]);
}

static const char *value_name(enum meaning meaning, uint8_t value)
{
    if (meaning == WRITE_STATUS)
        return hlp_status_name(value);
    if (meaning == RESULT_CODE)
        return result_name((enum result_code)value);
    if (meaning == LINK_STATE)
        return driver_state_name((enum driver_state)value);
    enum quality quality = status_quality(value);
    enum alarm alarm = status_alarm(value);
    if (status_byte(quality, alarm) != value ||
        (quality == QUALITY_GOOD && alarm && !alarm_is_raised(alarm)))
        return "unknown";
    return quality == QUALITY_GOOD && alarm != ALARM_NONE ? alarm_name(alarm)
                                                          : quality_name(quality);
}

static void put_names_of(struct dbc *dbc, unsigned id, const char *signal, enum meaning meaning)
{
    fprintf(dbc->out, "VAL_ %u %s", id, signal);
    for (unsigned value = 0; value <= UINT8_MAX; value++) {
        const char *name = value_name(meaning, (uint8_t)value);
        if (strcmp(name, "unknown") != 0)
            fprintf(dbc->out, " %u \"%s\"", value, name);
    }
    fputs(" ;\n", dbc->out);
}

static void put_value_names(struct dbc *dbc, const struct message *message)
{
    for (const struct field *field = message->fields; field->name; field++)
        if (field->meaning != NUMBER && field->meaning != SELECTOR)
            put_names_of(dbc, id_of(dbc, message), field->name, field->meaning);
}

static void put_float_types(struct dbc *dbc, const struct message *message)
{
    for (size_t i = 0; i < signals_in(dbc, message); i++)
        fprintf(dbc->out, "SIG_VALTYPE_ %u %s : 1;\n", id_of(dbc, message), dbc->signals[i].name);
}

/* Only a read reply has nested multiplexers, so only it must name each signal's multiplexer. */
static void put_selections(struct dbc *dbc, const struct message *message)
{
    if (message->command != HLP_READ_REPLY)
        return;
    for (const struct field *field = message->fields; field->name; field++)
        if (field->address != ALWAYS)
            fprintf(dbc->out, "SG_MUL_VAL_ %u %s Address %d-%d;\n", id_of(dbc, message),
                    field->name, field->address, field->address);
    for (size_t i = 0; i < dbc->signal_count; i++) {
        uint32_t number = dbc->signals[i].channel->number;
        fprintf(dbc->out, "SG_MUL_VAL_ %u %s Channel %u-%u;\n", id_of(dbc, message),
                dbc->signals[i].name, number, number);
    }
}

static void for_each_message(struct dbc *dbc, void (*put)(struct dbc *, const struct message *))
{
    for (size_t i = 0; i < ARRAY_LEN(messages); i++)
        put(dbc, &messages[i]);
}

/* The frames of a `map_file`. A field's address is its id as a DBC file writes it. */

/* Its bytes are then signals of their own, so that the status can have its values named. */
static bool is_status_in_bytes(const struct map_field *field)
{
    return field->content == MAP_STATUS && !map_types[field->type].is_float;
}

/* A name that a frame has twice gets its byte added. */
static void list_mapped_signals(struct dbc *dbc, const struct map_field *first,
                                const struct config *config, struct arena *arena)
{
    struct signal *start = &dbc->mapped[dbc->mapped_count], *end = start;
    for (const struct map_field *field = first;
         field < first + mapped_frame_fields(dbc->map, first); field++) {
        const char *name = field->name;
        for (const struct map_field *other = first; other < field; other++)
            if (strcmp(other->name, field->name) == 0)
                name = arena_printf(arena, "%s (byte %u)", field->name, field->byte);
        *end++ = (struct signal){field->content == MAP_VALUE ? config_channel(config, field->number)
                                                             : NULL,
                                 field, .full_name = name};
        if (is_status_in_bytes(field) && map_status_has_count(field))
            *end++ = (struct signal){.field = field,
                                     .is_count = true,
                                     .full_name = arena_printf(arena, "%s:count", name)};
    }
    name_signals(start, (size_t)(end - start));
    dbc->mapped_count += (size_t)(end - start);
}

static void put_mapped_signal(struct dbc *dbc, const struct signal *signal)
{
    const struct map_field *field = signal->field;
    const struct map_type_info *type =
        &map_types[is_status_in_bytes(field) ? MAP_UINT8 : field->type];
    if (signal == dbc->mapped || signal[-1].field->address != field->address) {
        struct can_message frame = mapped_frame_blank(dbc->map, field);
        fprintf(dbc->out, "\nBO_ %u Map_%0*X: %u Gateway\n", field->address, frame.extended ? 8 : 3,
                frame.id, frame.length);
    }
    bool is_age = field->content == MAP_AGE;
    /* The range of an integer leaves out the number that stands for no value. */
    double low = 0, high = 0;
    if (signal->channel && !type->is_float) {
        low = (type->min + (type->min < 0)) / field->scale;
        high = (type->max - (type->min == 0)) / field->scale;
    }
    fprintf(dbc->out, " SG_ %s : %u|%u@1%c (%.15g,0) [%.15g|%.15g] \"", signal->name,
            8u * (field->byte + signal->is_count), 8u * type->bytes, type->min < 0 ? '-' : '+',
            (is_age ? 0.1 : 1) / field->scale, fmin(low, high), fmax(low, high));
    put_text(dbc, signal->channel ? signal->channel->unit : is_age ? "s" : "");
    fputs("\" Host\n", dbc->out);
}

static void put_mapped_comment(struct dbc *dbc, const struct signal *signal)
{
    put_comment(dbc, signal->field->address, signal);
}

static void put_mapped_value_names(struct dbc *dbc, const struct signal *signal)
{
    const struct map_field *field = signal->field;
    if (is_status_in_bytes(field) && !signal->is_count)
        put_names_of(dbc, field->address, signal->name, STATUS_BYTE);
    else if (field->standard == driver_block.fields && !map_types[field->type].is_float)
        put_names_of(dbc, field->address, signal->name, LINK_STATE);
    else if (signal->channel && field->bad_value == floor(field->bad_value) &&
             fabs(field->bad_value) <= UINT32_MAX)
        fprintf(dbc->out, "VAL_ %u %s %.0f \"no value\" ;\n", field->address, signal->name,
                field->bad_value);
}

static void put_mapped_float_type(struct dbc *dbc, const struct signal *signal)
{
    const struct map_field *field = signal->field;
    if (map_types[field->type].is_float)
        fprintf(dbc->out, "SIG_VALTYPE_ %u %s : %d;\n", field->address, signal->name,
                field->type == MAP_FLOAT32 ? 1 : 2);
}

static void for_each_mapped(struct dbc *dbc, void (*put)(struct dbc *, const struct signal *))
{
    for (size_t i = 0; i < dbc->mapped_count; i++)
        put(dbc, &dbc->mapped[i]);
}

bool dbc_write(const struct export_request *request)
{
    const struct config *config = request->config;
    struct arena arena = {0};
    struct dbc dbc = {
        .out = request->out,
        .node = can_hub_node(request->adapter->settings),
        .signals = arena_alloc(&arena, config->channel_span + 1U, sizeof(struct signal)),
        .map = request->adapter->map.fields,
        .mapped = arena_alloc(&arena, 2 * request->adapter->map.count + 1, sizeof(struct signal)),
    };
    for (uint32_t number = 0; number < config->channel_span; number++) {
        const struct channel_config *channel = config_channel(config, number);
        if (channel)
            dbc.signals[dbc.signal_count++] = (struct signal){channel, .full_name = channel->name};
    }
    name_signals(dbc.signals, dbc.signal_count);
    FOR_MAPPED_FRAMES (first, dbc.map)
        list_mapped_signals(&dbc, first, config, &arena);

    fputs("VERSION \"\"\n\nNS_ :\n\tCM_\n\tVAL_\n\tSIG_VALTYPE_\n\tSG_MUL_VAL_\n\nBS_:\n\n"
          "BU_: Gateway Host\n\n",
          dbc.out);
    for_each_message(&dbc, put_message);
    for_each_mapped(&dbc, put_mapped_signal);
    fputs(dbc.map ? "\n" : "", dbc.out);
    fprintf(dbc.out, "CM_ \"lwgate hub 0x%02X, map checksum 0x%08X\";\n", dbc.node,
            config->map_checksum);
    for_each_message(&dbc, put_comments);
    for_each_mapped(&dbc, put_mapped_comment);
    for_each_message(&dbc, put_value_names);
    for_each_mapped(&dbc, put_mapped_value_names);
    for_each_message(&dbc, put_float_types);
    for_each_mapped(&dbc, put_mapped_float_type);
    for_each_message(&dbc, put_selections);
    if (dbc.lost_characters)
        diag_warning(request->diag, request->adapter->section->line,
                     "a DBC file holds only Latin-1, so some characters of units or descriptions "
                     "became '?'; spell them out");
    arena_free(&arena);
    return true;
}
