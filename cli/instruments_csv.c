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

static bool takes_a_real(const struct instrument_type *type, const char *name)
{
    const struct key *tables[] = {CHANNEL_KEYS, type->keys};
    for (size_t i = 0; i < ARRAY_LEN(tables); i++)
        for (const struct key *key = tables[i]; key && key->name; key++)
            if (strcmp(key->name, name) == 0)
                return key->type == &key_real;
    return false;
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

static void print_cell(struct csv *csv, const struct source_config *source, const char *key,
                       struct diag *diag)
{
    const struct ini_entry *entry = section_find(source->section, key);
    double value;
    const char *rest = entry ? scan_real(entry->value, &value) : NULL;
    if (rest && !*rest && takes_a_real(source->instrument->type, key))
        print_real(csv, value);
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

/* One section takes the place of all the rows, so whatever stood between them comes after them. */
static void warn_of_sections_between(const struct config *config, struct diag *diag)
{
    uint32_t first = UINT32_MAX, last = 0;
    FOR_ROWS(each, config)
    {
        first = MIN(first, (*each)->index);
        last = (*each)->index;
    }
    struct name_index pinned = {0};
    FOR_SECTIONS (section, first < last ? config->sources[0]->section : NULL, "channel")
        if (section_find(section, "number"))
            name_index_add(&pinned, section->name, section);
    for (uint32_t i = first; i < last && !config->numbers_file; i++) {
        const struct section *section = config->sources[i]->section;
        if (config->sources[i]->instrument || section_find(section, "number") ||
            section_find(section, "first_channel") || name_index_find(&pinned, section->name))
            continue;
        diag_warning(diag, section->line,
                     "[%s %s] is numbered between the instruments, and would move once they are in "
                     "a table; first run: lwgate pin %s",
                     section->kind, section->name, config->path);
    }
    name_index_free(&pinned);
}

static bool write_table(const struct export_request *request)
{
    const struct config *config = request->config;
    FOR_ROWS(each, config)
    if (strcasecmp((*each)->name, "name") == 0)
        return diag_error(request->diag, (*each)->section->line,
                          "a row that is called 'name' would be taken for a heading; rename it");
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
    warn_of_sections_between(config, request->diag);
    return true;
}

const struct export_format instruments_csv_format = {
    .name = "instruments-csv",
    .summary = "a row for each instrument, as [instruments] reads it",
    .write = write_table,
};
