/* The three keys that give a channel a calibration curve. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/channels/curves/curve.h"
#include "gateway/loader/loader.h"

enum { MAX_TABLE_FILE = 4 << 20, MAX_ALL_TABLE_FILES = 256 << 20 };

struct curve_keys {
    const struct curve *polynomial, *table;
    const char *table_file;
};

/* Each file is read once, however many channels name it. */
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
        *curve = curve_of_points(points, NULL, count, input->arena, &error);
    free(points);
    return *curve || key_refuse(input, "%s", error.text);
}

static const struct key_type key_polynomial = {sizeof(void *), "numbers", parse_polynomial};
static const struct key_type key_table = {sizeof(void *), "pairs of numbers", parse_table};

const struct key curve_keys[] = {
    {KEY(struct curve_keys, polynomial, key_polynomial),
     .doc = "A [curve](calibration.md) on the raw value: its coefficients, the constant first"},
    {KEY(struct curve_keys, table, key_table),
     .doc = "Or a curve through points, each a raw value and what it stands for"},
    {KEY(struct curve_keys, table_file, key_path), .doc = "Or a CSV file of such points"},
    {0},
};

static const struct curve *read_table_file(struct loader *loader, const char *path, unsigned line)
{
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
    const struct curve *curve = curve_of_csv(bytes, length, &loader->config->arena, &error);
    free(bytes);
    if (error.line)
        diag_add(loader->diag, curve ? DIAG_WARNING : DIAG_ERROR, line,
                 "table_file: %s, line %u: %s", path, error.line, error.text);
    else if (!curve)
        diag_error(loader->diag, line, "table_file: %s: %s", path, error.text);
    return curve;
}

static const struct curve *find_table_file(struct loader *loader, const char *path, unsigned line)
{
    struct table_file *file = name_index_find(&loader->table_files, path);
    if (!file) {
        file = arena_alloc(&loader->config->arena, 1, sizeof *file);
        file->curve = read_table_file(loader, path, line);
        name_index_add(&loader->table_files, path, file);
    }
    return file->curve;
}

bool read_curve(struct loader *loader, struct section *section, const struct curve **curve)
{
    struct curve_keys keys = {0};
    if (!keys_read(curve_keys, section, &keys, &loader->config->arena, loader->diag))
        return false;
    unsigned line = section_line(section, keys.table_file ? "table_file" : "table");
    int given = !!keys.polynomial + !!keys.table + !!keys.table_file;
    if (given > 1)
        return diag_error(loader->diag, line,
                          "a channel has one curve; keep one of polynomial, table and table_file");
    if (keys.table_file)
        *curve = find_table_file(loader, keys.table_file, line);
    else if (given)
        *curve = keys.polynomial ? keys.polynomial : keys.table;
    return !given || *curve;
}
