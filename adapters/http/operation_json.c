#include "adapters/http/operation_json.h"

#include <cjson/cJSON.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/instrument.h"
#include "proto/bytes.h"

#define REFUSE(cause, ...) (text_format(cause, OPERATION_CAUSE_SIZE, __VA_ARGS__), false)

enum { WORD_OPERATION = 0, WORD_TARGET = 1, WORD_DEVICE = 2, WORD_VALUE = 5 };

/* Some bits of the twelve words. One of 32 bits takes its word and the next. */
static const struct field {
    const char *name;
    unsigned word, shift, bits;
    const char *doc;
} fields[] = {
    {"operation", WORD_OPERATION, 0, 16,
     "`\"acquire\"`, `\"job\"`, `\"read-register\"`, `\"write-register\"`, `\"read-ram\"`, "
     "`\"power\"`, `\"run\"`, `\"outputs\"`, `\"analog\"` or `\"service\"`, or its number"},
    {"target", WORD_TARGET, 0, 16, "The instrument or driver, by name or number"},
    {"socket", WORD_DEVICE, 4, 4, "The driver's socket"},
    {"branch", WORD_DEVICE, 0, 4, "The multiplexer's branch; 1 if only `socket` is given"},
    {"job", 3, 0, 16, "The job's number"},
    {"register", 3, 0, 16, "The driver's register"},
    {"type", 4, 8, 8, "The device type"},
    {"element", 4, 0, 8, "The device element; or the analog output, 1 or 2"},
    {"command", WORD_VALUE, 0, 16, "The command word"},
    {"value", WORD_VALUE, 0, 16,
     "What to write; `\"on\"` or `\"off\"` for `power`, `run` and `service`"},
    {"delay", 6, 0, 32, "In ticks of 125 ns"},
    {"address", 6, 0, 32, "In the driver's RAM"},
    {"count", 8, 0, 32, "Of jobs, or of bytes"},
    {"keep", 10, 0, 1, "Leave the device awake, and reserve the driver for this connection"},
    {"clamp_off", 10, 1, 1, "Switch the clamp off"},
    {"load_only", 10, 2, 1, "Load the command word without sending it"},
    {"settle_ms", 11, 0, 16, "Wait this long after the command"},
};

struct parser {
    const struct config *config;
    uint16_t words[OPERATION_WORDS];
    uint16_t given[OPERATION_WORDS]; /* the bits that a field has set */
    char *cause;
};

static uint32_t largest(const struct field *field)
{
    return UINT32_MAX >> (32 - field->bits);
}

static const struct field *find_field(const char *name)
{
    for (size_t i = 0; i < ARRAY_LEN(fields); i++)
        if (strcmp(fields[i].name, name) == 0)
            return &fields[i];
    return NULL;
}

static bool targets_instrument(const struct parser *parser)
{
    unsigned kind = parser->words[WORD_OPERATION];
    return kind == OPERATION_ACQUIRE || kind == OPERATION_OUTPUTS || kind == OPERATION_ANALOG ||
           kind == OPERATION_SERVICE;
}

/* The number that a word stands for in this field, or NaN. */
static double look_up(const struct parser *parser, const struct field *field, const char *word)
{
    if (field->word == WORD_OPERATION) {
        for (unsigned kind = 1; kind <= OPERATION_LAST; kind++)
            if (strcmp(word, operation_name(kind)) == 0)
                return kind;
        return NAN;
    }
    if (field->word == WORD_TARGET && targets_instrument(parser)) {
        const struct source_config *instrument = config_find_source(parser->config, word);
        return instrument ? (double)instrument->number : NAN;
    }
    if (field->word == WORD_TARGET) {
        const struct driver_config *driver = config_find_driver(parser->config, word);
        return driver ? (double)driver->number : NAN;
    }
    unsigned kind = parser->words[WORD_OPERATION];
    if (field->word == WORD_VALUE &&
        (kind == OPERATION_POWER || kind == OPERATION_RUN || kind == OPERATION_SERVICE))
        return strcmp(word, "on") == 0    ? OPERATION_ON
               : strcmp(word, "off") == 0 ? OPERATION_OFF
                                          : NAN;
    /* JSON has no hexadecimal, in which command words are documented. */
    bool hexadecimal = strncmp(word, "0x", 2) == 0 && word[2] &&
                       !word[2 + strspn(word + 2, "0123456789abcdefABCDEF")];
    return hexadecimal ? strtod(word, NULL) : NAN;
}

static double number_of(const struct parser *parser, const struct field *field, const cJSON *item)
{
    if (cJSON_IsString(item))
        return look_up(parser, field, item->valuestring);
    if (cJSON_IsBool(item) && field->bits == 1)
        return cJSON_IsTrue(item);
    return cJSON_GetNumberValue(item);
}

static bool is_whole(double number, uint32_t most)
{
    return number >= 0 && number <= most && number == floor(number);
}

static bool refuse_value(struct parser *parser, const struct field *field, const cJSON *item)
{
    if (field->word == WORD_OPERATION)
        return REFUSE(parser->cause,
                      "unknown operation; use acquire, job, read-register, "
                      "write-register, read-ram, power, run, outputs, analog or service");
    if (field->word == WORD_TARGET && cJSON_IsString(item))
        return REFUSE(parser->cause, "there is no %s '%.63s'; give a name or a number",
                      targets_instrument(parser) ? "instrument" : "driver", item->valuestring);
    if (field->bits == 1)
        return REFUSE(parser->cause, "bad %s; give true or false", field->name);
    return REFUSE(parser->cause, "bad %s; give a whole number from 0 to %lu", field->name,
                  (unsigned long)largest(field));
}

static bool read_field(struct parser *parser, const cJSON *item)
{
    const struct field *field = find_field(item->string);
    if (!field)
        return REFUSE(parser->cause, "unknown field '%.63s'; see lwgate reference http-operation",
                      item->string);
    double number = number_of(parser, field, item);
    if (!is_whole(number, largest(field)))
        return refuse_value(parser, field, item);
    uint16_t mask = (uint16_t)(largest(field) << field->shift);
    if (parser->given[field->word] & mask)
        return REFUSE(parser->cause, "%s repeats or contradicts an earlier field; give one",
                      field->name);
    parser->given[field->word] |= mask;
    uint32_t bits = (uint32_t)number << field->shift;
    if (field->bits == 32)
        parser->words[field->word] = (uint16_t)(bits >> 16);
    parser->words[field->word + (field->bits == 32)] |= (uint16_t)bits;
    return true;
}

/* The number 0 is how the twelve words say "no target", so that is let through. */
static bool names_one_of_several_drivers(const struct parser *parser, const cJSON *object)
{
    const cJSON *target = cJSON_GetObjectItemCaseSensitive(object, "target");
    unsigned drivers = 0;
    for (uint32_t number = 0; number < parser->config->driver_span; number++)
        drivers += parser->config->drivers[number] != NULL;
    return target && cJSON_GetNumberValue(target) != 0 && drivers > 1;
}

static bool read_fields(struct parser *parser, const cJSON *object)
{
    /* First, since it decides what the target's name means. */
    const cJSON *operation = cJSON_GetObjectItemCaseSensitive(object, "operation");
    if (!operation)
        return REFUSE(parser->cause, "no operation is named; give \"operation\" or \"words\"");
    if (!read_field(parser, operation))
        return false;
    bool is_run = parser->words[WORD_OPERATION] == OPERATION_RUN;
    if (is_run && names_one_of_several_drivers(parser, object))
        return REFUSE(parser->cause, "run acts on all drivers at once; leave out \"target\"");
    for (const cJSON *item = object->child; item; item = item->next)
        if (item != operation && !read_field(parser, item))
            return false;
    /* Number 0 is a real target, so a forgotten one must not mean it. */
    if (!parser->given[WORD_TARGET] && !is_run)
        return REFUSE(parser->cause, "no target is named; give \"target\"");
    if (is_run && parser->words[WORD_DEVICE])
        return REFUSE(parser->cause,
                      "run acts on all drivers at once; leave out the socket and branch");
    if (parser->given[WORD_DEVICE] == 0xf0 && parser->words[WORD_DEVICE])
        parser->words[WORD_DEVICE] |= 1;
    return true;
}

static bool read_words(struct parser *parser, const cJSON *object, const cJSON *words)
{
    bool good = cJSON_GetArraySize(object) == 1 && cJSON_IsArray(words) &&
                cJSON_GetArraySize(words) == OPERATION_WORDS;
    for (int i = 0; good && i < OPERATION_WORDS; i++) {
        double number = cJSON_GetNumberValue(cJSON_GetArrayItem(words, i));
        good = is_whole(number, UINT16_MAX);
        parser->words[i] = (uint16_t)(good ? number : 0);
    }
    return good || REFUSE(parser->cause,
                          "bad words; give twelve numbers from 0 to 65535, and no other field");
}

static bool is_blank(const char *start, const char *end)
{
    while (start < end && *start && strchr(" \t\r\n", *start))
        start++;
    return start == end;
}

/* Takes the note out of the object, as it is none of the twelve words. */
static bool take_note(struct parser *parser, cJSON *object, char note[MAX_NOTE + 1])
{
    cJSON *item = cJSON_DetachItemFromObjectCaseSensitive(object, "note");
    const char *text = item ? cJSON_GetStringValue(item) : "";
    bool good = text && strlen(text) <= MAX_NOTE;
    text_format(note, MAX_NOTE + 1, "%s", good ? text : "");
    cJSON_Delete(item);
    return good || REFUSE(parser->cause, "bad note; give a text of up to %d bytes", MAX_NOTE);
}

bool operation_from_json(const char *text, size_t length, const struct config *config,
                         struct operation *operation, char note[MAX_NOTE + 1],
                         char cause[OPERATION_CAUSE_SIZE])
{
    struct parser parser = {.config = config, .cause = cause};
    const char *end = text;
    cJSON *object = cJSON_ParseWithLengthOpts(text, length, &end, false);
    const cJSON *words = cJSON_GetObjectItemCaseSensitive(object, "words");
    bool good;
    if (!cJSON_IsObject(object) || !is_blank(end, text + length))
        good = REFUSE(cause, "the body is not one JSON object; send, for example, "
                             "{\"operation\": \"acquire\", \"target\": 0}");
    else
        good = take_note(&parser, object, note) &&
               (words ? read_words(&parser, object, words) : read_fields(&parser, object));
    cJSON_Delete(object);
    *operation = operation_from_words(parser.words);
    return good;
}

void operation_print_fields(FILE *out)
{
    fputs("| Field | Word | Meaning |\n|---|---|---|\n", out);
    for (const struct field *field = fields; field < fields + ARRAY_LEN(fields); field++) {
        fprintf(out, "| `%s` | %u", field->name, field->word);
        if (field->bits == 32)
            fprintf(out, "-%u", field->word + 1);
        fprintf(out, " | %s |\n", field->doc);
    }
    fprintf(out, "| `note` | | Why it is done, for the [journal](journal.md); up to %d bytes |\n",
            MAX_NOTE);
}
