/* The file that `numbers_file` names. It is a stored format: [numbers] with its version, and then
 * lines of NUMBER = NAME in [driver], [instrument] and [channel] sections. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/loader/site.h"
#include "proto/bytes.h"

#define VERSION "1"
#define REPAIR "; repair the file, or put back a copy"

/* The syntax allows only so many keys in a section. */
enum { ENTRIES_PER_SECTION = 100 };

char *numbers_file_text(const char **const names[NUMBER_KINDS])
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fputs("; The numbers by which control systems know this site. `lwgate pin` writes this file.\n"
          "; A name that is gone stays here, so that nothing else gets its number.\n"
          "[numbers]\nversion = " VERSION "\n",
          out);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0, count = 0; number < number_limit(kind); number++) {
            if (names[kind][number] && count++ % ENTRIES_PER_SECTION == 0)
                fprintf(out, "\n[%s]\n", number_kind_name(kind));
            if (names[kind][number])
                fprintf(out, "%u = %s\n", number, names[kind][number]);
        }
    }
    fputs("\n[end]\n", out);
    fclose(out);
    return text;
}

static void add_number(struct number_list *list, enum number_kind kind,
                       const struct ini_entry *entry, struct diag *diag)
{
    char *end;
    unsigned long number = strtoul(entry->key, &end, 10);
    if (*end || number >= number_limit(kind) || !*entry->value ||
        entry->value[strspn(entry->value, NAME_CHARACTERS)]) {
        diag_error(diag, entry->line, "this is not NUMBER = NAME with a number below %u" REPAIR,
                   number_limit(kind));
        return;
    }
    const struct ini_entry **slot = &list->entries[number];
    const struct ini_entry **earlier =
        *slot ? slot : name_index_add(&list->by_name, entry->value, (void *)slot);
    if (earlier) {
        diag_error(diag, entry->line, "this %s is already on %s; keep one",
                   *slot ? "number" : "name", diag_place(diag, (*earlier)->line, entry->line).text);
        return;
    }
    *slot = entry;
    list->span = MAX(list->span, (uint32_t)number + 1);
}

static void read_section(struct number_list lists[NUMBER_KINDS], const struct section *section,
                         struct diag *diag)
{
    enum number_kind kind = 0;
    while (kind < NUMBER_KINDS && strcmp(section->kind, number_kind_name(kind)) != 0)
        kind++;
    if (kind == NUMBER_KINDS || *section->name) {
        diag_error(diag, section->line, "a numbers file has no such section here" REPAIR);
        return;
    }
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next)
        add_number(&lists[kind], kind, entry, diag);
}

bool number_lists_parse(struct number_list lists[NUMBER_KINDS], const char *text, size_t length,
                        struct ini_count *count, struct arena *arena, struct diag *diag)
{
    size_t errors = diag->errors;
    unsigned first_line = count->lines + 1;
    const struct section *section = ini_parse_next(text, length, count, arena, diag);
    const struct ini_entry *version =
        section && strcmp(section->kind, "numbers") == 0 ? section_find(section, "version") : NULL;
    if (!version)
        return diag_error(diag, first_line,
                          "this is no numbers file, as it does not begin with [numbers] and a "
                          "version; put back a copy, or name a file that `lwgate pin` may make");
    if (strcmp(version->value, VERSION) != 0)
        return diag_error(diag, version->line,
                          "version %.20s is not known; use the lwgate that wrote this file",
                          version->value);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        lists[kind].entries = arena_alloc(arena, number_limit(kind), sizeof(void *));
    for (section = section->next; section && section->next; section = section->next)
        read_section(lists, section, diag);
    /* What a file that was cut short has lost would get other numbers. */
    if (!section || strcmp(section->kind, "end") != 0 || section->entries)
        diag_error(diag, count->lines, "the last line is not [end], so a part may be lost" REPAIR);
    return diag->errors == errors;
}

void number_lists_free(struct number_list lists[NUMBER_KINDS])
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        name_index_free(&lists[kind].by_name);
}

static uint32_t listed_number(const struct number_list *list, const char *name)
{
    const struct ini_entry **slot = name_index_find(&list->by_name, name);
    return slot ? (uint32_t)(slot - list->entries) : UNPINNED;
}

bool is_overruled(struct loader *loader, enum number_kind kind, const struct section *section)
{
    const struct number_list *list = &loader->site->listed[kind];
    uint32_t listed = listed_number(list, section->name), own = pinned_number(section, "number");
    unsigned line = section_line(section, "number");
    if (listed != UNPINNED && own != UNPINNED && own != listed)
        diag_warning(loader->diag, line,
                     "number: %s has the number %u on %s, and that counts; remove one of the two",
                     section->name, listed,
                     diag_place(loader->diag, list->entries[listed]->line, line).text);
    return listed != UNPINNED;
}

bool pins_listed_number(struct loader *loader, enum number_kind kind, const struct section *section,
                        const char *key)
{
    const struct number_list *list = &loader->site->listed[kind];
    uint32_t number = pinned_number(section, key);
    const struct ini_entry *listed = number < list->span ? list->entries[number] : NULL;
    unsigned line = section_line(section, key);
    if (listed)
        diag_warning(loader->diag, line,
                     "%s: %u belongs to %.70s on %s, so %.70s gets another; remove this key, or "
                     "change the name there",
                     key, number, listed->value, diag_place(loader->diag, listed->line, line).text,
                     section->name);
    return listed;
}

static bool is_of_kind(const struct loader *loader, const struct section *section,
                       enum number_kind kind)
{
    if (kind == OF_DRIVERS)
        return strcmp(section->kind, "driver") == 0;
    for (const struct source_kind *const *each = loader->catalogue->sources; *each; each++)
        if (strcmp(section->kind, (*each)->section) == 0)
            return (*each)->is_numbered;
    return false;
}

static void set_number(struct loader *loader, struct section *section, uint32_t number,
                       unsigned line)
{
    struct arena *arena = &loader->config->arena;
    section_remove(section, "number");
    section_add(section,
                &(struct ini_entry){
                    .key = "number", .value = arena_printf(arena, "%u", number), .line = line},
                arena);
}

/* What the file does not list comes after all that it does, and then fills its gaps. */
static void number_sections(struct loader *loader, enum number_kind kind)
{
    const struct number_list *list = &loader->site->listed[kind];
    uint32_t limit = number_limit(kind), passed = 0;
    bool *is_pinned = arena_alloc(&loader->site->scratch, limit, sizeof *is_pinned);
    for (struct section *section = loader->sections; section; section = section->next) {
        if (!is_of_kind(loader, section, kind))
            continue;
        uint32_t number = listed_number(list, section->name);
        if (is_overruled(loader, kind, section))
            set_number(loader, section, number, list->entries[number]->line);
        else if (pins_listed_number(loader, kind, section, "number"))
            section_remove(section, "number");
        else if ((number = pinned_number(section, "number")) < limit)
            is_pinned[number] = true;
    }
    for (struct section *section = loader->sections; section; section = section->next) {
        while (passed < limit && is_of_kind(loader, section, kind) &&
               !section_find(section, "number")) {
            uint32_t number = (list->span + passed++) % limit;
            if (!is_pinned[number] && !list->entries[number])
                set_number(loader, section, number, section->line);
        }
        if (is_of_kind(loader, section, kind) && !section_find(section, "number"))
            diag_error(loader->diag, list->entries[list->span - 1]->line,
                       "every %s number has been used; remove the lines of those that are gone, "
                       "and approve that with lwgate check --accept",
                       number_kind_name(kind));
    }
}

static const struct ini_entry *numbers_key(const struct loader *loader)
{
    return section_find(sections_find(loader->sections, "gateway"), "numbers_file");
}

bool read_numbers_file(struct loader *loader)
{
    struct site *site = loader->site;
    const char *path = loader->config->numbers_file;
    if (!path || (!site->numbers_text && access(path, F_OK) != 0 && errno == ENOENT))
        return true;
    const struct ini_entry *entry = numbers_key(loader);
    size_t length = site->numbers_text ? strlen(site->numbers_text) : 0;
    if (length && site->bytes + length > CONFIG_MAX_BYTES)
        return diag_error(loader->diag, entry->line,
                          "the files together are larger than 16 MiB; share them between gateways");
    char *text =
        length ? xstrdup(site->numbers_text) : site_read(loader, entry, entry->value, &length);
    if (!text)
        return false;
    site_add_lines(loader, entry->value, 1);
    bool good =
        number_lists_parse(site->listed, text, length, &site->count, &site->scratch, loader->diag);
    free(text);
    for (enum number_kind kind = 0; kind < OF_CHANNELS && good; kind++)
        if (site->listed[kind].span)
            number_sections(loader, kind);
    return good;
}

void warn_of_unlisted_numbers(struct loader *loader)
{
    struct config *config = loader->config;
    if (!config->numbers_file || loader->diag->errors)
        return;
    size_t unlisted = 0;
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        const struct number_list *list = &loader->site->listed[kind];
        char meaning[MEANING_SIZE];
        for (uint32_t number = 0; number < number_span(config, kind); number++)
            unlisted += (number >= list->span || !list->entries[number]) &&
                        meaning_of(config, kind, number, meaning);
    }
    config->has_unlisted_numbers = unlisted;
    if (unlisted)
        diag_warning(loader->diag, numbers_key(loader)->line,
                     "numbers_file: %s %s, so %zu number%s may still move; to fix them, run: "
                     "lwgate pin %s",
                     config->numbers_file,
                     loader->site->listed[OF_DRIVERS].entries ? "does not list everything"
                                                              : "does not exist",
                     unlisted, unlisted == 1 ? "" : "s", config->path);
}
