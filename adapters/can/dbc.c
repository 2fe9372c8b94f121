#include "adapters/can/dbc.h"

#include <ctype.h>
#include <string.h>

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

struct signal {
    const struct channel_config *channel;
    char plain[MAX_NAME + 4]; /* as an identifier of any length */
    char name[MAX_NAME + 4];
    bool clashes;
};

struct dbc {
    FILE *out;
    uint8_t node;
    struct signal *signals;
    size_t signal_count;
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
static void name_signals(struct dbc *dbc)
{
    struct name_index index = {0};
    for (struct signal *signal = dbc->signals; signal < dbc->signals + dbc->signal_count;
         signal++) {
        const char *name = signal->channel->name;
        text_format(signal->name, sizeof signal->name, "%s%s",
                    isalpha((unsigned char)*name) ? "" : "ch_", name);
        memcpy(signal->plain, signal->name, sizeof signal->plain);
        make_identifier(signal->plain);
        struct signal *other = name_index_add(&index, signal->plain, signal);
        if (other)
            other->clashes = signal->clashes = true;
    }
    for (struct signal *signal = dbc->signals; signal < dbc->signals + dbc->signal_count;
         signal++) {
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

static void put_comments(struct dbc *dbc, const struct message *message)
{
    for (size_t i = 0; i < signals_in(dbc, message); i++) {
        const struct channel_config *channel = dbc->signals[i].channel;
        fprintf(dbc->out, "CM_ SG_ %u %s \"", id_of(dbc, message), dbc->signals[i].name);
        put_text(dbc, channel->name);
        put_text(dbc, *channel->description ? ": " : "");
        put_text(dbc, channel->description);
        fputs("\";\n", dbc->out);
    }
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

static void put_value_names(struct dbc *dbc, const struct message *message)
{
    for (const struct field *field = message->fields; field->name; field++) {
        if (field->meaning == NUMBER || field->meaning == SELECTOR)
            continue;
        fprintf(dbc->out, "VAL_ %u %s", id_of(dbc, message), field->name);
        for (unsigned value = 0; value <= UINT8_MAX; value++) {
            const char *name = value_name(field->meaning, (uint8_t)value);
            if (strcmp(name, "unknown") != 0)
                fprintf(dbc->out, " %u \"%s\"", value, name);
        }
        fputs(" ;\n", dbc->out);
    }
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

bool dbc_write(const struct export_request *request)
{
    const struct config *config = request->config;
    struct arena arena = {0};
    struct dbc dbc = {
        .out = request->out,
        .node = can_hub_node(request->adapter->settings),
        .signals = arena_alloc(&arena, config->channel_span + 1U, sizeof(struct signal)),
    };
    for (uint32_t number = 0; number < config->channel_span; number++)
        if (config_channel(config, number))
            dbc.signals[dbc.signal_count++].channel = config_channel(config, number);
    name_signals(&dbc);

    fputs("VERSION \"\"\n\nNS_ :\n\tCM_\n\tVAL_\n\tSIG_VALTYPE_\n\tSG_MUL_VAL_\n\nBS_:\n\n"
          "BU_: Gateway Host\n\n",
          dbc.out);
    for_each_message(&dbc, put_message);
    fprintf(dbc.out, "CM_ \"lwgate hub 0x%02X, map checksum 0x%08X\";\n", dbc.node,
            config->map_checksum);
    for_each_message(&dbc, put_comments);
    for_each_message(&dbc, put_value_names);
    for_each_message(&dbc, put_float_types);
    for_each_message(&dbc, put_selections);
    if (dbc.lost_characters)
        diag_warning(request->diag, request->adapter->section->line,
                     "a DBC file holds only Latin-1, so some characters of units or descriptions "
                     "became '?'; spell them out");
    arena_free(&arena);
    return true;
}
