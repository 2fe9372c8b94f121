#include "gateway/config/keys.h"

#include <assert.h>
#include <ctype.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"

bool key_refuse(const struct key_input *input, const char *format, ...)
{
    char text[400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return diag_error(input->diag, input->line, "%s: %s", input->key->name, text);
}

static size_t item_length(const char *text)
{
    size_t length = 0;
    for (int depth = 0; text[length] && (depth > 0 || !strchr(" ,", text[length])); length++)
        depth += (text[length] == '(') - (text[length] == ')');
    return length;
}

void *key_parse_list(const struct key_input *input, size_t item_size,
                     bool (*parse)(const struct key_input *, void *), size_t *count)
{
    const char *words[KEY_MAX_ITEMS];
    size_t found = 0;
    for (const char *text = input->text; *(text += strspn(text, " ,")); text += item_length(text)) {
        if (found == KEY_MAX_ITEMS) {
            key_refuse(input, "the list has more than %d items; shorten it", KEY_MAX_ITEMS);
            return NULL;
        }
        words[found++] = arena_text(input->arena, text, item_length(text));
    }
    if (!found) {
        key_refuse(input, "the list is empty; give at least one item");
        return NULL;
    }
    char *items = arena_alloc(input->arena, found, item_size);
    bool good = true;
    for (size_t i = 0; i < found; i++) {
        struct key_input item = *input;
        item.text = words[i];
        good &= parse(&item, items + i * item_size);
    }
    *count = good ? found : 0;
    return good ? items : NULL;
}

/* Paths are then the same, and compare as the same, whichever file has them. */
static void add_folder(struct ini_entry *entry, struct arena *arena, const struct diag *diag)
{
    const char *folder = diag_folder(diag, entry->line);
    if (*folder && *entry->value && *entry->value != '/' && !entry->has_folder)
        entry->value = arena_printf(arena, "%s%s", folder, entry->value);
    entry->has_folder = true;
}

static bool parses(struct key_input input, const char *text)
{
    struct diag ignored = {.file = input.diag->file};
    void *field = xcalloc(1, input.key->size);
    input.text = text;
    input.diag = &ignored;
    bool good = input.key->type->parse(&input, field);
    diag_clear(&ignored);
    free(field);
    return good;
}

/* Only the key's type knows whether 1,5 is a list or a fraction. Those with fractions refuse it. */
static void change_decimal_commas(struct ini_entry *entry, const struct key_input *input)
{
    if (!strchr(entry->value, ',') || parses(*input, entry->value))
        return;
    char *text = arena_printf(input->arena, "%s", entry->value);
    for (char *c = text; c[0] && c[1]; c++)
        if (isdigit((unsigned char)c[0]) && c[1] == ',' && isdigit((unsigned char)c[2]))
            c[1] = '.';
    if (parses(*input, text))
        entry->value = text;
}

static bool read_key(const struct key *key, struct section *section, void *field,
                     struct arena *arena, struct diag *diag)
{
    struct ini_entry *entry = section_find(section, key->name);
    struct key_input input = {key, key->fallback, section->line, arena, diag};
    for (struct ini_entry *each = section->entries; each && key->takes_all; each = each->next)
        each->taken = true;
    if (entry) {
        entry->taken = true;
        if (key->type == &key_path)
            add_folder(entry, arena, diag);
        else if (entry->decimal_comma)
            change_decimal_commas(entry, &input);
        input.text = entry->value;
        input.line = entry->line;
        if (!*entry->value && (key->type != &key_text || key->required))
            return key_refuse(&input, "the value is missing; give one, or remove the line");
    } else if (key->required && section->template_line) {
        return diag_error(diag, section_cell_line(section, key->name),
                          "%s: [%s %.70s] has none; give it one, or add a line %s = ... to the "
                          "section on %s",
                          key->name, section->kind, section->name, key->name,
                          diag_place(diag, section->template_line, section->line).text);
    } else if (key->required) {
        return diag_error(diag, section->line, "[%s%s%.70s] has no '%s'; add a line %s = ...",
                          section->kind, *section->name ? " " : "", section->name, key->name,
                          key->name);
    }
    return !input.text || key->type->parse(&input, field);
}

bool keys_read(const struct key *table, struct section *section, void *settings,
               struct arena *arena, struct diag *diag)
{
    bool good = true;
    for (const struct key *key = table; key->name; key++) {
        assert(key->size == key->type->size);
        good &= read_key(key, section, (char *)settings + key->offset, arena, diag);
    }
    return good;
}

static void suggest(const struct key *const *tables, const char *wrong, char *out, size_t size)
{
    text_format(out, size, "use one of");
    for (; *tables; tables++) {
        for (const struct key *key = *tables; key->name; key++) {
            if (text_is_similar(wrong, key->name)) {
                text_format(out, size, "did you mean '%s'?", key->name);
                return;
            }
            text_append(out, size, " %s", key->name);
        }
    }
}

void keys_refuse_unknown(const struct key *const *tables, const struct section *section,
                         struct diag *diag)
{
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        if (entry->taken)
            continue;
        char remedy[400];
        suggest(tables, entry->key, remedy, sizeof remedy);
        /* Only up to a colon: the rest may be a password written as `password: a=b`. */
        diag_error(diag, entry->line, "unknown key '%.*s' in this [%s] section; %s",
                   (int)strcspn(entry->key, ":"), entry->key, section->kind, remedy);
    }
}

static void print_values(const struct key *key, FILE *out)
{
    const char *separator = key->type->form ? ", or " : "";
    fputs(key->type->form ? key->type->form : "", out);
    if (key->type == &key_duration)
        fprintf(out, ", %.10g to %.10g s", key->min, key->max);
    else if (key->type == &key_text && key->max > 0)
        fprintf(out, ", up to %.0f bytes", key->max);
    else if (key->min != key->max && key->type != &key_size)
        fprintf(out, ", %.10g to %.10g", key->min, key->max);
    for (const char *const *choice = key->choices; choice && *choice; choice++, separator = ", ")
        fprintf(out, "%s`%s`", separator, *choice);
}

void keys_print(const struct key *const *tables, FILE *out)
{
    fputs("| Key | Values | Default | Meaning |\n|---|---|---|---|\n", out);
    for (; *tables; tables++) {
        for (const struct key *key = *tables; key->name; key++) {
            fprintf(out, "| `%s` | ", key->name);
            print_values(key, out);
            if (key->fallback && *key->fallback)
                fprintf(out, " | `%s` | %s |\n", key->fallback, key->doc);
            else
                fprintf(out, " | %s | %s |\n", key->required ? "required" : "", key->doc);
        }
    }
}
