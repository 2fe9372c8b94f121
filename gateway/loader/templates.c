/* [template] and [instruments] sections, which become ordinary [instrument] sections. */
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/loader/site.h"
#include "proto/bytes.h"

enum { MAX_DEPTH = 16 };

static const struct key template_keys[] = {
    {.name = "template", .type = &key_text},
    {0},
};

struct key_template {
    struct section *section;
    struct key_template *parent;
    bool is_broken; /* and that has been said */
};

struct expansion {
    struct loader *loader;
    struct name_index templates;
};

/* Calls `visit` for the keys of all types, until it returns true. Returns that key, or NULL. */
static const struct key *search_keys(const struct loader *loader,
                                     bool (*visit)(const struct key *key, const void *context),
                                     const void *context)
{
    const struct key *common[] = {instrument_keys, instrument_place_keys, instrument_period_keys,
                                  template_keys, CHANNEL_KEYS};
    const struct instrument_type *const *type = loader->catalogue->instruments;
    for (size_t i = 0; i < ARRAY_LEN(common) || *type; i++)
        for (const struct key *key = i < ARRAY_LEN(common) ? common[i] : (*type++)->keys;
             key && key->name; key++)
            if (visit(key, context))
                return key;
    return NULL;
}

static bool is_named(const struct key *key, const void *name)
{
    return strcmp(key->name, name) == 0;
}

static bool is_similar(const struct key *key, const void *name)
{
    return text_is_similar(name, key->name);
}

const struct key *find_instrument_key(const struct loader *loader, const char *name)
{
    return search_keys(loader, is_named, name);
}

const struct key *similar_instrument_key(const struct loader *loader, const char *name)
{
    return search_keys(loader, is_similar, name);
}

static bool is_curve_key(const char *name)
{
    for (const struct key *key = curve_keys; key->name; key++)
        if (strcmp(key->name, name) == 0)
            return true;
    return false;
}

/* A curve of its own replaces an inherited one, whichever way either is given. Only the columns
 * of a table file still hold for another such file. */
void section_inherit(struct section *section, const struct section *from, struct arena *arena)
{
    bool has_file = section_find(section, "table_file");
    bool has_curve =
        has_file || section_find(section, "polynomial") || section_find(section, "table");
    for (const struct ini_entry *entry = from->entries; entry; entry = entry->next) {
        bool replaced = has_curve && is_curve_key(entry->key) &&
                        !(has_file && strcmp(entry->key, "table_columns") == 0);
        if (!replaced && !section_find(section, entry->key))
            section_add(section, entry, arena);
    }
}

/* Even a template that nothing uses yet has its keys checked. */
static void remove_unknown_keys(struct loader *loader, struct section *section)
{
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        if (find_instrument_key(loader, entry->key))
            continue;
        const struct key *similar = similar_instrument_key(loader, entry->key);
        diag_error(loader->diag, entry->line, "unknown key '%.*s' in this [%s] section; %s%s%s",
                   (int)strcspn(entry->key, ":"), entry->key, section->kind,
                   similar ? "did you mean '" : "use the keys of an instrument",
                   similar ? similar->name : "", similar ? "'?" : "");
        section_remove(section, entry->key);
    }
}

static struct key_template *named_template(struct expansion *expansion,
                                           const struct ini_entry *entry)
{
    struct key_template *template = name_index_find(&expansion->templates, entry->value);
    if (!template)
        diag_error(expansion->loader->diag, entry->line,
                   "template: there is no [template %.70s]; add it, or correct the name",
                   entry->value);
    return template;
}

/* A ring is reported at its first member, and is opened there. */
static void check_chain(struct loader *loader, struct key_template *template)
{
    char chain[300] = "";
    unsigned line = section_line(template->section, "template"), depth = 0;
    const struct key_template *each = template->parent;
    for (; each && each != template && depth < MAX_DEPTH; each = each->parent, depth++)
        text_append(chain, sizeof chain, "%s, which uses ", each->section->name);
    if (each != template)
        return;
    diag_error(loader->diag, line,
               "template: the templates form a ring, as %s uses %s%s; take one of those uses out",
               template->section->name, chain, template->section->name);
    template->parent = NULL;
    template->is_broken = true;
}

static void read_templates(struct expansion *expansion)
{
    struct loader *loader = expansion->loader;
    size_t count = sections_count(loader->sections, "template");
    struct key_template *all = arena_alloc(&loader->site->scratch, count, sizeof *all), *next = all;
    FOR_SECTIONS (section, loader->sections, "template") {
        remove_unknown_keys(loader, section);
        next->section = section;
        name_index_add(&expansion->templates, section->name, next++);
    }
    for (size_t i = 0; i < count; i++) {
        const struct ini_entry *entry = section_find(all[i].section, "template");
        all[i].parent = entry ? named_template(expansion, entry) : NULL;
        all[i].is_broken = entry && !all[i].parent;
    }
    for (size_t i = 0; i < count; i++)
        check_chain(loader, &all[i]);
}

/* False if a template is missing or broken. */
static bool apply_template(struct expansion *expansion, struct section *section)
{
    struct loader *loader = expansion->loader;
    const struct ini_entry *entry = section_find(section, "template");
    if (!entry)
        return true;
    const struct key_template *template = named_template(expansion, entry);
    if (!template)
        return false;
    if (!section->template_line)
        section->template_line = template->section->line;
    for (unsigned depth = 0; template && !template->is_broken; template = template->parent) {
        if (depth++ == MAX_DEPTH)
            return diag_error(loader->diag, template->section->line,
                              "templates use one another more than %d deep; merge some", MAX_DEPTH);
        section_inherit(section, template->section, &loader->config->arena);
    }
    /* Where a key came from must not count as a change at a reload. */
    section_remove(section, "template");
    return !template;
}

/* Puts the rows after their [instruments] section. Its pins hold for the first row, and the others
 * count on from there. */
static bool insert_rows(struct loader *loader, struct section *section)
{
    const struct ini_entry *table = section_remove(section, "table");
    remove_unknown_keys(loader, section);
    if (!table || !*table->value)
        return diag_error(loader->diag, table ? table->line : section->line,
                          "this [instruments] section names no table; write table = FILE.csv, or "
                          "[instrument NAME] for a single one");
    struct section *rows = NULL, *after = section->next, *last = section;
    bool good = read_instrument_table(loader, table, &rows);
    for (struct section *row = rows; row; row = row->next) {
        row->template_line = section->line;
        section_inherit(row, section, &loader->config->arena);
        section_remove(section, "number");
        section_remove(section, "first_channel");
        last = last->next = row;
    }
    last->next = after;
    return good;
}

static bool uses_templates(const struct section *section)
{
    return strcmp(section->kind, "template") == 0 || strcmp(section->kind, "instruments") == 0 ||
           is_channel_pattern(section);
}

bool expand_instruments(struct loader *loader)
{
    struct expansion expansion = {.loader = loader};
    for (const struct section *section = loader->sections; section; section = section->next)
        if (uses_templates(section))
            loader->diag->lines = &loader->site->lines;
    read_templates(&expansion);
    bool good = true;
    size_t count = 0;
    for (struct section **link = &loader->sections, *section; (section = *link);) {
        if (strcmp(section->kind, "instruments") == 0)
            good &= insert_rows(loader, section);
        bool is_instrument = strcmp(section->kind, "instrument") == 0;
        /* One too many is enough for the loader to refuse them. */
        if (is_instrument && (count++ > MAX_INSTRUMENTS || !apply_template(&expansion, section))) {
            name_index_add(&loader->broken_sources, section->name, section);
            *link = section->next;
        } else {
            link = &section->next;
        }
    }
    name_index_free(&expansion.templates);
    loader->config->has_several_files = loader->site->lines.count > 1;
    return good;
}
