/* The keys that give a channel a calibration curve. A table's file is read once all sections have
 * had their say, since one may name the file and another its columns or the channel's unit. */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/channels/curve.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"

enum { MAX_TABLE_FILE = 4 << 20, MAX_ALL_TABLE_FILES = 256 << 20, MAX_TABLE_NAME = 100 };

struct curve_keys {
    const struct curve *polynomial, *table;
    const char *table_file, *table_name;
    const char *table_columns[2];
};

/* Channels share one as long as they can. */
struct curve_settings {
    const char *path; /* or NULL */
    struct curve_selection selection;
    unsigned line, columns_line; /* of the curve's key, and of table_columns */
    const char *raw_unit;        /* NULL for a channel that no instrument gives */
    struct raw_range raw_range;
    const struct curve_settings *next; /* in the loader's list of those that have no keys */
};

static const struct curve_settings no_settings;

/* Each table is read once, however many channels name it. */
struct table_file {
    const struct curve *curve; /* NULL if it has an error, which has been reported */
};

static bool parse_polynomial(const struct key_input *input, void *field)
{
    struct real_list list;
    struct curve_error error;
    const struct curve **curve = field;
    if (!key_reals.parse(input, &list))
        return false;
    *curve = curve_of_polynomial(list.items, list.count, input->arena, &error);
    return *curve || key_refuse(input, "%s", error.text);
}

/* Returns what follows the point, or NULL. */
static const char *scan_point(const char *text, struct curve_point *point)
{
    text = scan_real(text, &point->raw);
    if (!text || !strspn(text, " ,"))
        return NULL;
    text = scan_real(text + strspn(text, " ,"), &point->value);
    return text && (!*text || strspn(text, " ,")) ? text + strspn(text, " ,") : NULL;
}

/* As in `0 10, 1.5, 5 80, 7`, where two slips would leave an even count of numbers. */
static bool has_uneven_commas(const char *text)
{
    size_t wanted = 0;
    for (size_t words = 0;; text++) {
        text += strspn(text, " ");
        if (*text && *text != ',') {
            words++;
            text += strcspn(text, " ,") - 1;
            continue;
        }
        if (words && wanted && words != wanted)
            return true;
        if (!*text)
            return false;
        wanted = wanted ? wanted : words;
        words = 0;
    }
}

static bool parse_table(const struct key_input *input, void *field)
{
    const struct curve **curve = field;
    if (!key_refuse_decimal_comma(input))
        return false;
    struct curve_point *points = xcalloc(strlen(input->text), sizeof *points);
    struct curve_error error = {.text = "these are not pairs of numbers; write each raw value and "
                                        "what it stands for, as in 0 10, 1.5 20"};
    size_t count = 0;
    const char *text = input->text;
    while (text && *text)
        text = scan_point(text, &points[count++]);
    if (text && !has_uneven_commas(input->text))
        *curve = curve_of_table((struct curve){.points = points, .count = count}, NULL,
                                input->arena, &error);
    free(points);
    return *curve || key_refuse(input, "%s", error.text);
}

/* Up to the comma, if there is one. Otherwise one word, and any unit in brackets after it. */
static size_t first_column_length(const char *text)
{
    if (strchr(text, ','))
        return strcspn(text, ",");
    size_t length = strcspn(text, " ");
    const char *next = text + length + strspn(text + length, " ");
    return *next == '(' || *next == '[' ? (size_t)(next - text) + strcspn(next, " ") : length;
}

static bool parse_columns(const struct key_input *input, void *field)
{
    const char **columns = field, *text;
    if (!key_text.parse(input, &text))
        return false;
    size_t length = first_column_length(text);
    const char *second = text + length + strspn(text + length, " ,");
    while (length && text[length - 1] == ' ')
        length--;
    bool is_one = strchr(text, ',') ? !strchr(second, ',') : !second[first_column_length(second)];
    if (!length || !*second || !is_one)
        return key_refuse(input,
                          "these are not two columns; give the raw value's and then the "
                          "other, as in 2 1, with a comma between headings of several words");
    columns[0] = arena_text(input->arena, text, length);
    columns[1] = second;
    return true;
}

static const struct key_type key_columns = {2 * sizeof(char *), "two numbers or headings",
                                            parse_columns};
static const struct key_type key_polynomial = {sizeof(void *), "numbers", parse_polynomial};
static const struct key_type key_table = {sizeof(void *), "pairs of numbers", parse_table};

const struct key curve_keys[] = {
    {KEY(struct curve_keys, polynomial, key_polynomial),
     .doc = "A [curve](calibration.md) on the raw value: its coefficients, the constant first"},
    {KEY(struct curve_keys, table, key_table),
     .doc = "Or a curve through points, each a raw value and what it stands for"},
    {KEY(struct curve_keys, table_file, key_path),
     .doc = "Or a [file of such points](calibration.md#table-files): CSV, a Lake Shore curve, or "
            "EPICS breakpoint tables"},
    {KEY(struct curve_keys, table_columns, key_columns),
     .doc =
         "The columns of that file that hold the raw value and what it stands for, such as `2 1`"},
    {KEY(struct curve_keys, table_name, key_text), .max = MAX_TABLE_NAME,
     .doc = "One of several breakpoint tables in that file"},
    {0},
};

static const struct curve *read_table_file(struct loader *loader,
                                           const struct curve_settings *settings)
{
    const char *path = settings->path;
    unsigned line = settings->line;
    if (loader->table_bytes > MAX_ALL_TABLE_FILES) {
        diag_error(loader->diag, line,
                   "table_file: all such files together have more than %d MiB; let channels share "
                   "them, or use fewer points",
                   MAX_ALL_TABLE_FILES >> 20);
        return NULL;
    }
    size_t length;
    char *bytes = file_read(path, MAX_TABLE_FILE, &length);
    if (!bytes) {
        diag_error(loader->diag, line,
                   "table_file: cannot read %s: %s; check its path, size and permissions", path,
                   file_error(errno));
        return NULL;
    }
    loader->table_bytes += length;
    struct curve_error error;
    const struct curve *curve =
        curve_of_file(bytes, length, &settings->selection, &loader->config->arena, &error);
    free(bytes);
    if (error.line)
        diag_add(loader->diag, curve ? DIAG_WARNING : DIAG_ERROR, line,
                 "table_file: %s, line %u: %s", path, error.line, error.text);
    else if (!curve)
        diag_error(loader->diag, line, "table_file: %s: %s", path, error.text);
    return curve;
}

static const struct curve *find_table_file(struct loader *loader,
                                           const struct curve_settings *settings)
{
    const struct curve_selection *selection = &settings->selection;
    struct arena *arena = &loader->config->arena;
    const char *const parts[] = {settings->path, selection->columns[0], selection->columns[1],
                                 selection->name};
    char key[4 * PATH_MAX];
    *key = '\0';
    for (size_t i = 0; i < ARRAY_LEN(parts); i++)
        text_append(key, sizeof key, "%s\n", parts[i] ? parts[i] : "");
    struct table_file *file = name_index_find(&loader->table_files, key);
    if (!file) {
        file = arena_alloc(arena, 1, sizeof *file);
        file->curve = read_table_file(loader, settings);
        name_index_add(&loader->table_files, arena_printf(arena, "%s", key), file);
    }
    return file->curve;
}

static struct curve_settings *copy_settings(struct loader *loader, struct channel_config *channel)
{
    struct curve_settings *copy = arena_alloc(&loader->config->arena, 1, sizeof *copy);
    *copy = channel->curve_settings ? *channel->curve_settings : no_settings;
    channel->curve_settings = copy;
    return copy;
}

bool read_curve(struct loader *loader, struct section *section, struct channel_config *channel)
{
    struct curve_keys keys = {0};
    if (!keys_read(curve_keys, section, &keys, &loader->config->arena, loader->diag))
        return false;
    int given = !!keys.polynomial + !!keys.table + !!keys.table_file;
    bool selects = keys.table_columns[0] || keys.table_name;
    if (!given && !selects)
        return true;
    unsigned line = section_line(section, keys.table_file ? "table_file" : "table");
    if (given > 1)
        return diag_error(loader->diag, line,
                          "a channel has one curve; keep one of polynomial, table and table_file");
    struct curve_settings *settings = copy_settings(loader, channel);
    if (given) {
        channel->curve = keys.polynomial ? keys.polynomial : keys.table;
        settings->path = keys.table_file;
        settings->line = line;
    }
    if (keys.table_columns[0]) {
        memcpy(settings->selection.columns, keys.table_columns, sizeof keys.table_columns);
        settings->columns_line = section_line(section, "table_columns");
    }
    if (keys.table_name)
        settings->selection.name = *keys.table_name ? keys.table_name : NULL;
    /* An instrument's section, which names no channel, may leave the files to its channels. */
    const char *key = keys.table_name ? "table_name" : "table_columns";
    return !selects || settings->path || (!given && !channel->name) ||
           diag_error(loader->diag, section_line(section, key),
                      "%s: there is no table_file to apply it to; add one, or remove this line",
                      key);
}

void note_raw_values(struct loader *loader, const struct channel_plan *plan,
                     struct channel_config *channel)
{
    bool has_keys = channel->curve_settings;
    for (const struct curve_settings *each = loader->keyless_curves; each && !has_keys;
         each = each->next) {
        if (each->raw_unit == plan->unit && each->raw_range.low == plan->raw_range.low &&
            each->raw_range.high == plan->raw_range.high) {
            channel->curve_settings = each;
            return;
        }
    }
    struct curve_settings *settings = copy_settings(loader, channel);
    settings->raw_unit = plan->unit;
    settings->raw_range = plan->raw_range;
    if (!has_keys) {
        settings->next = loader->keyless_curves;
        loader->keyless_curves = settings;
    }
}

static struct curve_use use_of(const struct channel_config *channel)
{
    const struct curve_settings *settings = channel->curve_settings;
    const char *raw_column = settings->path ? settings->selection.columns[0] : NULL;
    return (struct curve_use){.raw_unit = settings->raw_unit ? settings->raw_unit : "",
                              .unit = channel->unit == settings->raw_unit ? "" : channel->unit,
                              .raw_low = settings->raw_range.low,
                              .raw_high = settings->raw_range.high,
                              .is_scaled = channel->scale != 1 || channel->offset != 0,
                              .order_is_confirmed = raw_column && strcmp(raw_column, "1") == 0};
}

static const char *remedy_for(enum curve_fit fit, const struct curve_settings *settings, char *text,
                              size_t size)
{
    const char *const *columns = settings->selection.columns;
    if (fit == CURVE_GIVES_OTHER_UNIT)
        return "correct the unit, or convert with scale and offset";
    if (fit != CURVE_SWAPPED)
        return "correct the table, or put it on a [computed] channel whose formula converts the "
               "reading";
    if (!settings->path)
        return "if they are, write each raw value first";
    if (!columns[0])
        return "if they are, add the line: table_columns = 2 1";
    return text_format(text, size, "if they are, change line %u to: table_columns = %.40s%s %.40s",
                       settings->columns_line, columns[1],
                       strchr(columns[0], ' ') || strchr(columns[1], ' ') ? "," : "", columns[0]);
}

/* The channels of one instrument mostly share a line, and then get one warning. */
static void check_table(struct loader *loader, const struct channel_config *channel,
                        unsigned *warned_line)
{
    const struct curve_settings *settings = channel->curve_settings;
    struct curve_use use = use_of(channel);
    char reason[CURVE_ERROR_SIZE], remedy[160];
    unsigned line = settings->path ? MAX(settings->line, settings->columns_line) : settings->line;
    enum curve_fit fit =
        line == *warned_line ? CURVE_FITS : curve_check(channel->curve, &use, reason);
    if (fit == CURVE_FITS)
        return;
    *warned_line = line;
    diag_warning(loader->diag, settings->line, "%s: for %s, %s; %s",
                 settings->path ? "table_file" : "table", channel->name, reason,
                 remedy_for(fit, settings, remedy, sizeof remedy));
}

void load_curves(struct loader *loader)
{
    const struct config *config = loader->config;
    unsigned warned_line = 0;
    for (uint32_t i = 0; i < config->source_count; i++) {
        for (uint32_t each = 0; each < config->sources[i]->channel_count; each++) {
            struct channel_config *channel = &config->sources[i]->channels[each];
            if (!channel->curve_settings)
                continue;
            if (channel->curve_settings->path)
                channel->curve = find_table_file(loader, channel->curve_settings);
            if (channel->curve && channel->curve->points)
                check_table(loader, channel, &warned_line);
        }
    }
}
