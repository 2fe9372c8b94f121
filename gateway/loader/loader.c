#include "gateway/loader/loader.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/config/adapter.h"
#include "gateway/loader/site.h"
#include "gateway/loader/stand_ins.h"
#include "proto/bytes.h"
#include "proto/names.h"

const struct key gateway_keys[] = {
    {KEY(struct config, include, key_text),
     .doc = "[More files](large-site.md#several-files) to read after this one. `*` matches any "
            "part of a name"},
    {KEY(struct config, numbers_file, key_path),
     .doc = "The file in which `lwgate pin` [keeps the numbers](large-site.md#numbers)"},
    {KEY(struct config, state_dir, key_path),
     .doc = "A folder in which the numbering, and what operators have switched, outlive a restart"},
    {KEY(struct config, journal_limit, key_size), .fallback = "20M", .min = 64e3, .max = 256 << 20,
     .doc = "The most that the [journal](journal.md) may take in `state_dir`. In memory it takes "
            "up to a third of this"},
    {KEY(struct config, image_memory, key_size), .fallback = "20M", .min = 1e6, .max = 1e12,
     .doc = "For the latest picture of each camera. When it runs out, those that were looked at or "
            "failed are kept first"},
    {KEY(struct config, image_dir, key_path),
     .doc = "A folder for the pictures of instruments that set `save_images`"},
    {KEY(struct config, image_limit, key_size), .fallback = "1G", .min = 1 << 10, .max = 1e15,
     .doc = "The most that those pictures may take. The oldest go first"},
    {0},
};

enum naming { NAME_NEEDED, NAME_OPTIONAL, NAME_REFUSED };

struct section_kind {
    const char *name;
    enum naming naming;
};

static const struct section_kind own_kinds[] = {
    {"driver", NAME_NEEDED},        {"channel", NAME_NEEDED},  {"device", NAME_NEEDED},
    {"fault", NAME_OPTIONAL},       {"gateway", NAME_REFUSED}, {"template", NAME_NEEDED},
    {"instruments", NAME_OPTIONAL},
};

/* Those of sources, the loader's own and those of adapters, by index; no name after the last. */
static struct section_kind known_kind(const struct loader *loader, size_t index)
{
    for (const struct source_kind *const *kind = loader->catalogue->sources; *kind; kind++)
        if (index-- == 0)
            return (struct section_kind){(*kind)->section, NAME_NEEDED};
    if (index < ARRAY_LEN(own_kinds))
        return own_kinds[index];
    const struct adapter_kind *kind = loader->catalogue->adapters[index - ARRAY_LEN(own_kinds)];
    return (struct section_kind){kind ? kind->name : NULL, NAME_OPTIONAL};
}

static bool check_kind(struct loader *loader, const struct section *section, enum naming *naming)
{
    const char *kind;
    for (size_t i = 0; (kind = known_kind(loader, i).name); i++) {
        *naming = known_kind(loader, i).naming;
        if (strcmp(kind, section->kind) == 0)
            return true;
    }
    char remedy[200] = "use one of";
    for (size_t i = 0; (kind = known_kind(loader, i).name); i++) {
        if (text_is_similar(section->kind, kind)) {
            text_format(remedy, sizeof remedy, "did you mean [%s]?", kind);
            break;
        }
        text_append(remedy, sizeof remedy, " [%s]", kind);
    }
    return diag_error(loader->diag, section->line, "unknown section [%.60s]; %s", section->kind,
                      remedy);
}

static bool check_name(struct diag *diag, const struct section *section, enum naming naming)
{
    const char *name = section->name;
    if (!*name && naming == NAME_NEEDED)
        return diag_error(diag, section->line, "this section has no name; write [%s NAME]",
                          section->kind);
    if (*name && naming == NAME_REFUSED)
        return diag_error(diag, section->line, "this section takes no name; write [%s]",
                          section->kind);
    if (is_channel_pattern(section))
        return true;
    /* The section stays, so that what refers to it adds no errors. */
    unsigned line = section_cell_line(section, "name");
    if (strlen(name) > MAX_NAME)
        diag_error(diag, line, "the name has %zu characters; use at most %d", strlen(name),
                   MAX_NAME);
    else if (name[strspn(name, NAME_CHARACTERS)])
        diag_error(
            diag, line,
            "the name '%s' has a character that not every bus can carry; use letters, digits "
            "and _ - . : +",
            name);
    return true;
}

/* Unlinks the sections that cannot be read any further. */
static void check_headings(struct loader *loader)
{
    struct arena scratch = {0};
    struct name_index seen = {0};
    for (struct section **link = &loader->sections, *section; (section = *link);) {
        enum naming naming = NAME_OPTIONAL;
        bool good =
            check_kind(loader, section, &naming) && check_name(loader->diag, section, naming);
        const char *heading = arena_printf(&scratch, "%s%s%s", section->kind,
                                           *section->name ? " " : "", section->name);
        const struct section *earlier =
            good && !is_channel_pattern(section) ? name_index_add(&seen, heading, section) : NULL;
        if (earlier)
            diag_error(loader->diag, section_cell_line(section, "name"),
                       "[%.90s] is already on %s; merge the two, or give this one another name",
                       heading, diag_place(loader->diag, earlier->line, section->line).text);
        if (good && !earlier)
            link = &section->next;
        else
            *link = section->next;
    }
    name_index_free(&seen);
    arena_free(&scratch);
}

static uint64_t hash_numbered(uint64_t hash, uint8_t kind, uint32_t number, const char *name)
{
    uint8_t bytes[5] = {kind};
    put_be32(bytes + 1, number);
    return hash_text(hash_bytes(hash, bytes, sizeof bytes), name);
}

/* Control systems store this, so the method may never change. */
static uint32_t map_checksum(const struct config *config)
{
    uint64_t hash = HASH_START;
    for (uint32_t i = 0; i < config->driver_span; i++)
        if (config->drivers[i])
            hash = hash_numbered(hash, 'd', i, config->drivers[i]->name);
    for (uint32_t i = 0; i < config->instrument_span; i++)
        if (config->numbered[i])
            hash = hash_numbered(hash, 'i', i, config->numbered[i]->name);
    for (uint32_t i = 0; i < config->channel_span; i++)
        if (config->channels[i])
            hash = hash_numbered(hash, 'c', i, config->channels[i]->name);
    return (uint32_t)(hash ^ hash >> 32);
}

static void load_sections(struct loader *loader)
{
    struct config *config = loader->config;
    keys_read(gateway_keys, &(struct section){0}, config, &config->arena, loader->diag);
    FOR_SECTIONS (section, loader->sections, "gateway") {
        keys_read(gateway_keys, section, config, &config->arena, loader->diag);
        config->state_line = section_line(section, "state_dir");
        keys_refuse_unknown((const struct key *[]){gateway_keys, NULL}, section, loader->diag);
    }
    if (!read_numbers_file(loader))
        return;
    load_drivers(loader);
    load_sources(loader);
    load_channels(loader);
    for (const struct source_kind *const *kind = loader->catalogue->sources; *kind; kind++)
        if ((*kind)->link)
            (*kind)->link(loader);
    warn_of_unlisted_numbers(loader);
    load_adapters(loader);
    config->map_checksum = map_checksum(config);
    if (!loader->diag->errors)
        load_forecast(loader);
    check_adapters(loader);
    load_simulation(loader);
}

struct config *config_parse_with_numbers(const char *text, size_t length, const char *numbers,
                                         const struct catalogue *catalogue, struct diag *diag)
{
    struct config *config = config_retain(NEW(struct config));
    config->arena.short_lived = &config->entries;
    struct site site = {.numbers_text = numbers};
    struct loader loader = {.config = config, .catalogue = catalogue, .diag = diag, .site = &site};
    config->path = arena_printf(&config->arena, "%s", diag->file);
    /* Without one of its files, most other findings would be false. */
    if (read_site_files(&loader, text, length) && expand_instruments(&loader)) {
        check_headings(&loader);
        load_sections(&loader);
    }
    config->sections = loader.sections;
    finish_site(&loader);
    name_index_free(&loader.broken_sources);
    name_index_free(&loader.table_files);
    name_index_free(&loader.files.texts);
    arena_free(&loader.files.arena);
    if (!diag->errors)
        return config;
    config_release(config);
    return NULL;
}

struct config *config_parse(const char *text, size_t length, const struct catalogue *catalogue,
                            struct diag *diag)
{
    return config_parse_with_numbers(text, length, NULL, catalogue, diag);
}

char *config_read(size_t *length, struct diag *diag)
{
    char *text = file_read(diag->file, CONFIG_MAX_BYTES, length);
    if (!text && errno == EFBIG)
        diag_error(diag, 1, "the file is larger than 16 MiB; share it between several gateways");
    else if (!text)
        diag_error(diag, 1, "cannot read the file: %s; check its path and permissions",
                   file_error(errno));
    return text;
}

struct config *config_load(const struct catalogue *catalogue, struct diag *diag)
{
    size_t length;
    char *text = config_read(&length, diag);
    struct config *config = text ? config_parse(text, length, catalogue, diag) : NULL;
    free(text);
    return config;
}
