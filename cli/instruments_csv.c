#include "cli/instruments_csv.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/csv.h"
#include "gateway/base/text.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"

/* The keys that some instrument sets, in the order in which they first come. */
struct columns {
    const char **keys;
    size_t count;
    bool has_pins;
};

#define FOR_ROWS(each, config)                                          \
    for (struct source_config *const *(each) = (config)->sources;       \
         (each) < (config)->sources + (config)->source_count; (each)++) \
        if ((*(each))->instrument)

static bool is_pin(const char *key)
{
    return strcmp(key, "number") == 0 || strcmp(key, "first_channel") == 0;
}

static bool has_channels_in_a_row(const struct source_config *source)
{
    for (uint32_t i = 1; i < source->channel_count; i++)
        if (source->channels[i].number != source->channels[0].number + i)
            return false;
    return true;
}

static struct columns columns_of(const struct config *config)
{
    struct columns columns = {0};
    struct name_index seen = {0};
    uint32_t number = 0, channel = 0;
    FOR_ROWS(each, config)
    {
        const struct source_config *source = *each;
        columns.has_pins |= source->number != number++ || source->channels[0].number != channel;
        channel += source->channel_count;
        for (const struct ini_entry *entry = source->section->entries; entry; entry = entry->next) {
            columns.has_pins |= is_pin(entry->key);
            if (is_pin(entry->key) || name_index_add(&seen, entry->key, source->section))
                continue;
            columns.keys = xrealloc(columns.keys, columns.count + 1, sizeof *columns.keys);
            columns.keys[columns.count++] = entry->key;
        }
    }
    name_index_free(&seen);
    return columns;
}

static const struct key_type *type_of_key(const struct instrument_type *type, const char *name)
{
    const struct key *tables[] = {CHANNEL_KEYS, instrument_period_keys, type->keys};
    for (size_t i = 0; i < ARRAY_LEN(tables); i++)
        for (const struct key *key = tables[i]; key && key->name; key++)
            if (strcmp(key->name, name) == 0)
                return key->type;
    return NULL;
}

static void print_real(struct csv *csv, double value)
{
    char text[32];
    bool exact = strtod(text_format(text, sizeof text, "%.15g", value), NULL) == value;
    const char *point = strchr(text, '.');
    /* The mark in 1,250 could be one that divides thousands. */
    bool doubtful = point && strlen(point + 1) == 3;
    csv_number(csv, !exact ? "%.17g" : doubtful ? "%.4f" : "%.15g", value);
}

/* As for a number, a fourth decimal shows that the point in 1.250 s divides no thousands. */
static void print_time(struct csv *csv, const char *time, const char *unit)
{
    char text[80];
    const char *point = strchr(time, '.');
    bool doubtful = point && unit - point == 4 && strspn(point + 1, "0123456789") == 3;
    csv_text(csv, doubtful
                      ? text_format(text, sizeof text, "%.*s0%s", (int)(unit - time), time, unit)
                      : time);
}

static void print_cell(struct csv *csv, const struct source_config *source, const char *key,
                       struct diag *diag)
{
    const struct ini_entry *entry = section_find(source->section, key);
    double value;
    const char *rest = entry ? scan_real(entry->value, &value) : NULL;
    const struct key_type *type = rest ? type_of_key(source->instrument->type, key) : NULL;
    if (type == &key_real && !*rest)
        print_real(csv, value);
    else if (type == &key_duration)
        print_time(csv, entry->value, rest);
    else
        csv_text(csv, entry ? entry->value : "");
    if (entry && !*entry->value)
        diag_warning(diag, entry->line,
                     "%s: an empty cell sets nothing, so %s gets the default; set it in a "
                     "[channel] section",
                     key, source->name);
}

/* Scattered channels have their pins in [channel] sections or the numbers file. */
static void print_pins(struct csv *csv, const struct source_config *source, struct diag *diag)
{
    csv_number(csv, "%.0f", source->number);
    if (has_channels_in_a_row(source))
        csv_number(csv, "%.0f", source->channels[0].number);
    else
        print_cell(csv, source, "first_channel", diag);
}

static bool is_pinned(const struct source_config *source, const struct name_index *pinned_channels)
{
    if (source->number != NO_NUMBER && !section_find(source->section, "number"))
        return false;
    for (uint32_t i = 0; i < source->channel_count; i++)
        if (!section_find(source->section, "first_channel") &&
            !name_index_find(pinned_channels, source->channels[i].name))
            return false;
    return true;
}

/* One section takes the place of all the rows, so whatever stood between them comes after them. */
static bool check_sections_between(const struct config *config, struct diag *diag)
{
    uint32_t first = UINT32_MAX, last = 0;
    FOR_ROWS(each, config)
    {
        first = MIN(first, (*each)->index);
        last = (*each)->index;
    }
    struct name_index pinned = {0};
    bool all_listed = config->numbers_file && !config->has_unlisted_numbers, good = true;
    FOR_SECTIONS (section, config->sections, "channel")
        if (section_find(section, "number"))
            name_index_add(&pinned, section->name, section);
    for (uint32_t i = first; i < last && good && !all_listed; i++) {
        const struct section *section = config->sources[i]->section;
        if (config->sources[i]->instrument || is_pinned(config->sources[i], &pinned))
            continue;
        good = diag_error(
            diag, section->line,
            "[%s %s] is numbered between the instruments, and would move once they are in "
            "a table; first run: lwgate pin %s",
            section->kind, section->name, config->path);
    }
    name_index_free(&pinned);
    return good;
}

static bool write_table(const struct export_request *request)
{
    const struct config *config = request->config;
    FOR_ROWS(each, config)
    if (strcasecmp((*each)->name, "name") == 0)
        return diag_error(request->diag, (*each)->section->line,
                          "a row that is called 'name' would be taken for a heading; rename it");
    if (!check_sections_between(config, request->diag))
        return false;
    struct csv csv = {request->out, request->decimal_comma ? CSV_DECIMAL_COMMA : CSV_DECIMAL_POINT,
                      false};
    struct columns columns = columns_of(config);
    csv_text(&csv, "name");
    for (size_t i = 0; i < columns.count; i++)
        csv_text(&csv, columns.keys[i]);
    if (columns.has_pins) {
        csv_text(&csv, "number");
        csv_text(&csv, "first_channel");
    }
    csv_end_row(&csv);
    FOR_ROWS(each, config)
    {
        csv_text(&csv, (*each)->name);
        for (size_t i = 0; i < columns.count; i++)
            print_cell(&csv, *each, columns.keys[i], request->diag);
        if (columns.has_pins)
            print_pins(&csv, *each, request->diag);
        csv_end_row(&csv);
    }
    free(columns.keys);
    return true;
}

const struct export_format instruments_csv_format = {
    .name = "instruments-csv",
    .summary = "a row for each instrument, as [instruments] reads it",
    .write = write_table,
};
