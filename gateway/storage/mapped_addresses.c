#include "gateway/storage/mapped_addresses.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/config/adapter.h"
#include "gateway/storage/state.h"
#include "proto/names.h"

enum { ENTRIES_PER_SECTION = 50 };

#define CANNOT_WRITE                                                                             \
    "state_dir: cannot write %s/maps: %s; make room there, or name a folder that this user may " \
    "write"

struct known_address {
    const char *section; /* its label */
    struct map_entry entry;
};

struct mapped_addresses {
    struct known_address *known;
    size_t count;
    struct arena texts;
};

/* It lies over every address. What its channels mean is in the record of numbers. */
static const struct map_entry standard_entry = {0, UINT32_MAX, .meaning = "the standard map"};

static bool is_standard(const struct map_entry *entry)
{
    return entry->bytes == standard_entry.bytes;
}

static const struct adapter_map *map_of(const struct adapter_config *section)
{
    static const struct adapter_map standard = {.entries = &standard_entry, .count = 1};
    return section->kind->has_standard_map && !section->map.count ? &standard : &section->map;
}

struct mapped_addresses *mapped_addresses_new(void)
{
    return NEW(struct mapped_addresses);
}

static void clear(struct mapped_addresses *record)
{
    free(record->known);
    arena_free(&record->texts);
    *record = (struct mapped_addresses){0};
}

void mapped_addresses_free(struct mapped_addresses *record)
{
    clear(record);
    free(record);
}

static void remember(struct mapped_addresses *record, const char *section, struct map_entry entry)
{
    const char *last = record->count ? record->known[record->count - 1].section : "";
    if ((record->count & (record->count - 1)) == 0)
        record->known = xrealloc(record->known, 2 * record->count + 1, sizeof *record->known);
    entry.meaning = arena_printf(&record->texts, "%s", entry.meaning);
    record->known[record->count++] = (struct known_address){
        strcmp(last, section) == 0 ? last : arena_printf(&record->texts, "%s", section), entry};
}

/* A line is POSITION = BYTES MEANING. */
static void read_section(struct mapped_addresses *record, const struct section *section,
                         struct arena *arena, struct diag *own)
{
    const char *label =
        arena_printf(arena, "%s%s%s", section->kind, *section->name ? " " : "", section->name);
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        char *end, *meaning;
        uint64_t position = strtoull(entry->key, &end, 10);
        uint32_t bytes = (uint32_t)strtoul(entry->value, &meaning, 10);
        if (*end || !bytes || *meaning != ' ')
            diag_error(own, entry->line, "this is not a known address");
        else
            remember(record, label, (struct map_entry){position, bytes, .meaning = meaning + 1});
    }
}

bool mapped_addresses_load(struct mapped_addresses *record, const struct config *config,
                           struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    const struct section *sections = state_read(config, "maps", &arena, &own);
    if (sections)
        clear(record);
    for (const struct section *section = sections ? sections->next : NULL; section;
         section = section->next)
        read_section(record, section, &arena, &own);
    bool good = state_explain(config, &own, diag);
    arena_free(&arena);
    return good;
}

static const struct adapter_config *section_named(const struct config *config, const char *label)
{
    for (size_t i = 0; i < config->adapter_count; i++)
        if (strcmp(config->adapters[i]->label, label) == 0)
            return config->adapters[i];
    return NULL;
}

/* The first entry of the map that has a byte in common with `old`, or NULL. */
static const struct map_entry *entry_over(const struct adapter_map *map,
                                          const struct map_entry *old)
{
    size_t low = 0, high = map->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (map->entries[middle].position + map->entries[middle].bytes <= old->position)
            low = middle + 1;
        else
            high = middle;
    }
    bool overlaps = low < map->count && map->entries[low].position < old->position + old->bytes;
    return overlaps ? &map->entries[low] : NULL;
}

size_t mapped_addresses_check(const struct mapped_addresses *record, const struct config *config,
                              struct diag *diag)
{
    enum { MAX_REPORTED = 10 };
    size_t count = 0;
    for (size_t i = 0; i < record->count; i++) {
        const struct map_entry *old = &record->known[i].entry;
        const struct adapter_config *section = section_named(config, record->known[i].section);
        const struct map_entry *next = section ? entry_over(map_of(section), old) : NULL;
        if (!section || (next && strcmp(next->meaning, old->meaning) == 0) ||
            ++count > MAX_REPORTED)
            continue;
        unsigned line = section_line(section->section, "map_file");
        if (next)
            diag_error(diag, is_standard(old) || is_standard(next) ? line : next->line,
                       "'%s' would take the place of '%s'", next->meaning, old->meaning);
        else
            diag_error(diag, line,
                       "[%s] would drop '%s', and a client could take what is left there for a "
                       "value",
                       section->label, old->meaning);
    }
    return count;
}

static bool has_own_map(const struct mapped_addresses *record)
{
    for (size_t i = 0; i < record->count; i++)
        if (!is_standard(&record->known[i].entry))
            return true;
    return false;
}

/* Returns an errno, or 0. */
static int store(const struct mapped_addresses *record, const struct config *config)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out, "[state]\nversion = %d\n", STATE_VERSION);
    for (size_t i = 0; i < record->count; i++) {
        const struct known_address *known = &record->known[i];
        if (i % ENTRIES_PER_SECTION == 0 || known->section != known[-1].section)
            fprintf(out, "[%s]\n", known->section);
        fprintf(out, "%" PRIu64 " = %u %s\n", known->entry.position, known->entry.bytes,
                known->entry.meaning);
    }
    fclose(out);
    int error = state_write(config, "maps", text) ? 0 : errno;
    free(text);
    return error;
}

static int by_place(const void *left, const void *right)
{
    const struct known_address *a = left, *b = right;
    int order = strcmp(a->section, b->section);
    return order
               ? order
               : (a->entry.position > b->entry.position) - (a->entry.position < b->entry.position);
}

bool mapped_addresses_adopt(struct mapped_addresses *record, const struct config *config,
                            struct diag *diag)
{
    struct mapped_addresses next = {0};
    for (size_t i = 0; i < record->count; i++)
        if (!section_named(config, record->known[i].section))
            remember(&next, record->known[i].section, record->known[i].entry);
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_map *map = map_of(config->adapters[i]);
        for (size_t n = 0; n < map->count; n++)
            remember(&next, config->adapters[i]->label, map->entries[n]);
    }
    /* The same addresses give the same text, which needs no room on a full disk. */
    if (next.count)
        qsort(next.known, next.count, sizeof *next.known, by_place);
    int error = config->state_dir && (next.count || record->count) ? store(&next, config) : 0;
    /* Earlier releases did not record the standard map, and an upgrade must start on a bad disk. */
    if (error && (has_own_map(&next) || has_own_map(record))) {
        clear(&next);
        return diag_error(diag, config->state_line, CANNOT_WRITE, config->state_dir,
                          strerror(error));
    }
    if (error)
        diag_warning(diag, config->state_line, CANNOT_WRITE, config->state_dir, strerror(error));
    clear(record);
    *record = next;
    return true;
}

uint64_t mapped_addresses_hash(uint64_t hash, const struct config *config)
{
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *section = config->adapters[i];
        for (size_t n = 0; n < section->map.count; n++)
            hash = hash_text(hash_text(hash, section->label), section->map.entries[n].meaning);
    }
    return hash;
}
