/* The files of one configuration: `include`, their shared line numbers, and their shared limits. */
#include <errno.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/loader/site.h"
#include "proto/bytes.h"

enum { MAX_FILES = 2000, MAX_DEPTH = 16 };

struct included {
    const struct included *parent;
    const char *name, *identity;
    unsigned depth;
};

struct reader {
    struct loader *loader;
    struct section **end;    /* of loader->sections */
    struct section *gateway; /* the first, which takes the keys of those in other files */
    struct name_index seen;  /* by identity */
    bool failed;
};

static int folder_length(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? (int)(slash + 1 - path) : 0;
}

const char *site_name(struct loader *loader, unsigned line, const char *path)
{
    return arena_printf(&loader->site->scratch, "%s%s",
                        *path == '/' ? "" : diag_folder(loader->diag, line), path);
}

const char *site_path(struct loader *loader, const char *name)
{
    const char *first = loader->config->path;
    return arena_printf(&loader->site->scratch, "%.*s%s", *name == '/' ? 0 : folder_length(first),
                        first, name);
}

unsigned site_add_lines(struct loader *loader, const char *name, unsigned step)
{
    struct arena *arena = &loader->config->arena;
    struct line_map *map = &loader->site->lines;
    map->ranges = xrealloc(map->ranges, map->count + 1, sizeof *map->ranges);
    map->ranges[map->count] =
        (struct line_range){.path = arena_printf(arena, "%s", site_path(loader, name)),
                            .folder = arena_text(arena, name, (size_t)folder_length(name)),
                            .first = loader->site->count.lines + 1,
                            .step = step};
    if (map->count)
        loader->diag->lines = map;
    return map->ranges[map->count++].first;
}

char *site_read(struct loader *loader, const struct ini_entry *entry, const char *name,
                size_t *length)
{
    struct site *site = loader->site;
    const char *path = site_path(loader, name);
    if (site->lines.count >= MAX_FILES) {
        diag_error(loader->diag, entry->line, "%s: a configuration has at most %d files; join some",
                   entry->key, MAX_FILES);
        return NULL;
    }
    char *bytes = file_read(path, CONFIG_MAX_BYTES - MIN(site->bytes, CONFIG_MAX_BYTES), length);
    if (bytes)
        site->bytes += *length;
    else if (errno == EFBIG)
        diag_error(loader->diag, entry->line,
                   "%s: with %s the files together are larger than 16 MiB; share them between "
                   "several gateways",
                   entry->key, path);
    else
        diag_error(loader->diag, entry->line,
                   "%s: cannot read %s: %s; check its path and permissions", entry->key, path,
                   file_error(errno));
    return bytes;
}

/* The same for every path to one file; "" if there is no such file. */
static const char *identity_of(struct loader *loader, const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return "";
    return arena_printf(&loader->site->scratch, "%llu %llu", (unsigned long long)status.st_dev,
                        (unsigned long long)status.st_ino);
}

static void merge_gateway(struct reader *reader, const struct section *section)
{
    struct diag *diag = reader->loader->diag;
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        const struct ini_entry *earlier = section_find(reader->gateway, entry->key);
        if (strcmp(entry->key, "include") == 0)
            continue;
        if (earlier)
            diag_error(diag, entry->line, "'%.60s' is already set on %s; keep one", entry->key,
                       diag_place(diag, earlier->line, entry->line).text);
        else
            section_add(reader->gateway, entry, &reader->loader->config->arena);
    }
}

/* Returns the file's `include`, or NULL. */
static const struct ini_entry *add_sections(struct reader *reader, struct section *sections)
{
    const struct section *own = sections_find(sections, "gateway");
    for (struct section *section = sections, *next; section; section = next) {
        next = section->next;
        section->next = NULL;
        if (section == own && reader->gateway && !*section->name) {
            merge_gateway(reader, section);
            continue;
        }
        if (section == own && !reader->gateway)
            reader->gateway = section;
        *reader->end = section;
        reader->end = &section->next;
    }
    return own ? section_find(own, "include") : NULL;
}

static void read_text(struct reader *reader, const struct included *file, const char *text,
                      size_t length);

/* False, with an error, if `file` is among those that led to it. */
static bool check_ring(struct reader *reader, const struct ini_entry *entry,
                       const struct included *file)
{
    char ring[300] = "";
    for (const struct included *each = file->parent; each; each = each->parent) {
        text_append(ring, sizeof ring, "%s%s", *ring ? ", which is included by " : "", each->name);
        if (*file->identity && strcmp(each->identity, file->identity) == 0)
            return diag_error(reader->loader->diag, entry->line,
                              "include: the files form a ring, as %s is included by %s; take one "
                              "include out",
                              file->name, ring);
    }
    return file->depth <= MAX_DEPTH ||
           diag_error(reader->loader->diag, entry->line,
                      "include: files include one another more than %d deep; include this one "
                      "from the first file",
                      MAX_DEPTH);
}

/* A pattern such as *.conf may well match the file that has it, or the numbers file. */
static bool is_passed_over(struct reader *reader, const struct included *file)
{
    struct loader *loader = reader->loader;
    const struct ini_entry *numbers = section_find(reader->gateway, "numbers_file");
    const char *numbers_name = numbers ? site_name(loader, numbers->line, numbers->value) : NULL;
    if (file->name[strlen(file->name) - 1] == '/' || file_is_draft(file->name))
        return true;
    return *file->identity &&
           (strcmp(file->identity, file->parent->identity) == 0 ||
            (numbers &&
             strcmp(file->identity, identity_of(loader, site_path(loader, numbers_name))) == 0));
}

/* False if a pattern passes over it. A file that is named twice is read once. */
static bool include_file(struct reader *reader, const struct included *parent,
                         const struct ini_entry *entry, const char *name, bool by_pattern)
{
    struct loader *loader = reader->loader;
    struct included file = {parent, name, identity_of(loader, site_path(loader, name)),
                            parent->depth + 1};
    if (by_pattern && is_passed_over(reader, &file))
        return false;
    if (!check_ring(reader, entry, &file) ||
        (*file.identity && name_index_add(&reader->seen, file.identity, reader)))
        return true;
    size_t length;
    char *text = site_read(loader, entry, name, &length);
    if (text)
        read_text(reader, &file, text, length);
    else
        reader->failed = true;
    free(text);
    return true;
}

/* The folders that lead to the pattern are no part of it, whatever characters they have. */
static const char *pattern_path(struct loader *loader, const char *folder, const char *pattern)
{
    char *path = arena_alloc(&loader->site->scratch, 2 * strlen(folder) + strlen(pattern) + 1, 1);
    char *end = path;
    for (; *folder; *end++ = *folder++)
        if (strchr("*?[\\", *folder))
            *end++ = '\\';
    memcpy(end, pattern, strlen(pattern) + 1);
    return path;
}

static int stops_search(const char *path, int error)
{
    (void)path;
    return error != ENOENT && error != ENOTDIR;
}

static void include_matches(struct reader *reader, const struct included *parent,
                            const struct ini_entry *entry, const char *pattern)
{
    struct loader *loader = reader->loader;
    const char *folder =
        *pattern == '/' ? "" : site_path(loader, diag_folder(loader->diag, entry->line));
    const char *whole = site_name(loader, entry->line, pattern);
    size_t first_folder = *whole == '/' ? 0 : strlen(site_path(loader, "")), matches = 0;
    glob_t found = {0};
    int result = glob(pattern_path(loader, folder, pattern), GLOB_MARK, stops_search, &found);
    for (size_t i = 0; result == 0 && i < found.gl_pathc; i++) {
        const char *name = found.gl_pathv[i] + MIN(first_folder, strlen(found.gl_pathv[i]) - 1);
        matches += include_file(reader, parent, entry, name, true);
    }
    globfree(&found);
    if (matches)
        return;
    diag_error(loader->diag, entry->line,
               result == GLOB_ABORTED
                   ? "include: cannot list the files for %s; check the folder's permissions"
                   : "include: no file matches %s; correct the pattern, or remove it",
               site_path(loader, whole));
    reader->failed = true;
}

/* Spaces and commas divide the names, unless the whole value names a file or its folder. */
static void include_all(struct reader *reader, const struct included *parent,
                        const struct ini_entry *entry)
{
    struct loader *loader = reader->loader;
    char *names = arena_printf(&loader->site->scratch, "%s", entry->value), *rest = NULL;
    const char *folder = arena_text(&loader->site->scratch, names, (size_t)folder_length(names));
    const char *whole = strpbrk(folder, " ,") ? folder : names;
    bool is_one = *identity_of(loader, site_path(loader, site_name(loader, entry->line, whole)));
    const char *separators = is_one ? "" : " ,";
    for (char *name = strtok_r(names, separators, &rest); name;
         name = strtok_r(NULL, separators, &rest)) {
        if (strpbrk(name, "*?["))
            include_matches(reader, parent, entry, name);
        else
            include_file(reader, parent, entry, site_name(loader, entry->line, name), false);
    }
}

static void read_text(struct reader *reader, const struct included *file, const char *text,
                      size_t length)
{
    struct loader *loader = reader->loader;
    size_t errors = loader->diag->errors;
    site_add_lines(loader, file->name, 1);
    struct section *sections =
        ini_parse_next(text, length, &loader->site->count, &loader->config->arena, loader->diag);
    reader->failed |= !sections && loader->diag->errors > errors;
    const struct ini_entry *include = add_sections(reader, sections);
    if (include)
        include_all(reader, file, include);
}

bool read_site_files(struct loader *loader, const char *text, size_t length)
{
    struct reader reader = {.loader = loader, .end = &loader->sections};
    const char *path = loader->config->path;
    struct included first = {.name = path + folder_length(path),
                             .identity = identity_of(loader, path)};
    loader->diag->lines = NULL;
    loader->site->bytes = length;
    read_text(&reader, &first, text, length);
    name_index_free(&reader.seen);
    return !reader.failed;
}

/* A configuration keeps the line numbers, for the findings of those who start or reload it. */
void finish_site(struct loader *loader)
{
    struct site *site = loader->site;
    struct config *config = loader->config;
    if (loader->diag->lines && !loader->diag->errors) {
        struct line_map *map = arena_alloc(&config->arena, 1, sizeof *map);
        map->count = site->lines.count;
        map->ranges = arena_alloc(&config->arena, map->count, sizeof *map->ranges);
        memcpy(map->ranges, site->lines.ranges, map->count * sizeof *map->ranges);
        config->lines = map;
    }
    loader->diag->lines = config->lines;
    free(site->lines.ranges);
    number_lists_free(site->listed);
    arena_free(&site->scratch);
}
