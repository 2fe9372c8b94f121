/* Which [channel] sections a channel has: those whose patterns match it, and that of its name. */
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/loader/site.h"

/* Each is tried on every channel. */
enum { MAX_PATTERNS = 1000 };

struct pattern {
    const struct section *section;
    size_t plain_length; /* of its start, which is compared first since that is quick */
};

struct channel_sections {
    struct pattern patterns[MAX_PATTERNS];
    size_t pattern_count;
    struct name_index exact, used;
    struct section merged;
    struct arena entries; /* of `merged` */
    unsigned merges;
};

bool is_channel_pattern(const struct section *section)
{
    return strcmp(section->kind, "channel") == 0 && strpbrk(section->name, "*?[");
}

void check_channel_patterns(struct loader *loader)
{
    size_t count = 0;
    for (struct section **link = &loader->sections, *section; (section = *link);) {
        bool is_pattern = is_channel_pattern(section);
        const struct ini_entry *number = is_pattern ? section_remove(section, "number") : NULL;
        if (number)
            diag_error(loader->diag, number->line,
                       "number: a pattern cannot pin channels; name one, or run `lwgate pin`");
        if (is_pattern && count++ == MAX_PATTERNS)
            diag_error(loader->diag, section->line,
                       "more than %d [channel] sections have patterns; put their keys in a "
                       "template or a table",
                       MAX_PATTERNS);
        if (is_pattern && count > MAX_PATTERNS)
            *link = section->next;
        else
            link = &section->next;
    }
}

struct channel_sections *channel_sections_new(struct section *sections)
{
    struct channel_sections *all = NEW(struct channel_sections);
    FOR_SECTIONS (section, sections, "channel") {
        if (!is_channel_pattern(section))
            name_index_add(&all->exact, section->name, section);
        else if (all->pattern_count < MAX_PATTERNS)
            all->patterns[all->pattern_count++] =
                (struct pattern){section, strcspn(section->name, "*?[\\")};
    }
    return all;
}

void channel_sections_free(struct channel_sections *sections)
{
    name_index_free(&sections->exact);
    name_index_free(&sections->used);
    arena_free(&sections->entries);
    free(sections);
}

static void add_keys(struct channel_sections *sections, const struct section *section)
{
    if (!sections->merged.line)
        sections->merged.line = section->line;
    section_inherit(&sections->merged, section, &sections->entries);
    name_index_add(&sections->used, section->name, sections);
}

struct section *channel_sections_merge(struct channel_sections *sections, const char *channel)
{
    /* Not each time, since a new block costs more than a merge. */
    if (++sections->merges % 256 == 0)
        arena_free(&sections->entries);
    sections->merged = (struct section){.kind = "channel", .name = channel};
    const struct section *exact = name_index_find(&sections->exact, channel);
    if (exact)
        add_keys(sections, exact);
    for (size_t i = sections->pattern_count; i-- > 0;) {
        const struct pattern *pattern = &sections->patterns[i];
        if (strncmp(pattern->section->name, channel, pattern->plain_length) == 0 &&
            fnmatch(pattern->section->name, channel, 0) == 0)
            add_keys(sections, pattern->section);
    }
    return sections->merged.line ? &sections->merged : NULL;
}

bool channel_sections_was_used(const struct channel_sections *sections,
                               const struct section *section)
{
    return name_index_find(&sections->used, section->name);
}
