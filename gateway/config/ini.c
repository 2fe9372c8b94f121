#include "gateway/config/ini.h"

#include <ctype.h>
#include <string.h>

#include "gateway/base/name_index.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/names.h"

enum { MAX_LINE = 4096, MAX_KEYS = 100, MAX_SECTIONS = 200000 };

struct parser {
    struct arena *arena;
    struct diag *diag;
    unsigned line;
    struct section *first, *last;
    size_t sections;
    struct name_index words;
    bool skipping; /* the keys under a bad heading */
};

static bool is_blank(char c)
{
    return c == ' ' || c == '\t';
}

static char *trim(char *text)
{
    while (is_blank(*text))
        text++;
    for (size_t length = strlen(text); length && is_blank(text[length - 1]);)
        text[--length] = '\0';
    return text;
}

/* Kinds, keys and most values come again and again, so each is kept once. */
static const char *kept_once(struct parser *parser, const char *text)
{
    char *word = name_index_find(&parser->words, text);
    if (!word) {
        word = arena_text(parser->arena, text, strlen(text));
        name_index_add(&parser->words, word, word);
    }
    return word;
}

static const char *lowered(struct parser *parser, char *text)
{
    for (char *c = text; *c; c++)
        *c = (char)tolower((unsigned char)*c);
    return kept_once(parser, text);
}

/* Returns the comment if # starts it, or else NULL. */
static const char *cut_comment(char *text, bool after_blank)
{
    for (; *text; after_blank = is_blank(*text++)) {
        if (after_blank && (*text == ';' || *text == '#')) {
            const char *comment = *text == '#' ? text + 1 : NULL;
            *text = '\0';
            return comment;
        }
    }
    return NULL;
}

static void parse_heading(struct parser *parser, char *text)
{
    cut_comment(text, false);
    /* A pattern may have brackets of its own. */
    char *end = strchr(text + 1, '[') ? strrchr(text, ']') : strchr(text, ']');
    parser->skipping = true;
    if (!end || *trim(end + 1)) {
        diag_error(parser->diag, parser->line, "this heading %s; write [kind name] alone on a line",
                   end ? "has text after its ]" : "has no closing ]");
        return;
    }
    if (++parser->sections > MAX_SECTIONS) {
        if (parser->sections == MAX_SECTIONS + 1)
            diag_error(parser->diag, parser->line,
                       "more than %d sections; share the installation between gateways",
                       MAX_SECTIONS);
        return;
    }
    *end = '\0';
    char *kind = trim(text + 1), *name = kind + strcspn(kind, " \t");
    if (*name)
        *name++ = '\0';
    name = trim(name);

    struct section *section = arena_alloc(parser->arena, 1, sizeof *section);
    section->kind = lowered(parser, kind);
    section->name = arena_text(parser->arena, name, strlen(name));
    section->line = parser->line;
    *(parser->last ? &parser->last->next : &parser->first) = section;
    parser->last = section;
    parser->skipping = false;
}

/* Inside quotes, \" is a quote and \\ a backslash. Returns NULL after an error. */
static char *unquote(struct parser *parser, char *text)
{
    char *out = text, *in = text + 1;
    for (; *in && *in != '"'; in++) {
        if (in[0] == '\\' && (in[1] == '"' || in[1] == '\\'))
            in++;
        *out++ = *in;
    }
    if (!*in) {
        diag_error(parser->diag, parser->line, "the quote is not closed; end the value with \"");
        return NULL;
    }
    cut_comment(++in, true);
    if (*trim(in)) {
        diag_error(parser->diag, parser->line,
                   "text follows the closing quote; put the whole value in one pair of quotes");
        return NULL;
    }
    *out = '\0';
    return text;
}

static char *parse_value(struct parser *parser, char *text, const char **hash_comment)
{
    char *start = text + strspn(text, " \t");
    if (*start == '"')
        return unquote(parser, start);
    *hash_comment = cut_comment(text, false);
    for (char *tab = text; (tab = strchr(tab, '\t'));)
        *tab = ' ';
    return trim(text);
}

static void add_entry(struct parser *parser, const char *key, const char *value,
                      const char *hash_comment)
{
    struct ini_entry **end = &parser->last->entries;
    for (int count = 1; *end; end = &(*end)->next, count++) {
        if (strcmp((*end)->key, key) == 0) {
            diag_error(parser->diag, parser->line, "'%.60s' is already set on %s; keep one", key,
                       diag_place(parser->diag, (*end)->line, parser->line).text);
            return;
        }
        if (count == MAX_KEYS) {
            diag_error(parser->diag, parser->line,
                       "more than %d keys in one section; look for a missing heading", MAX_KEYS);
            return;
        }
    }
    *end = arena_alloc(arena_short_lived(parser->arena), 1, sizeof **end);
    **end = (struct ini_entry){.key = key, .value = kept_once(parser, value), .line = parser->line};
    (*end)->hash_comment = hash_comment ? kept_once(parser, hash_comment) : NULL;
}

/* Errors here never quote the line, which may hold a password. */
static void parse_entry(struct parser *parser, char *text)
{
    char *equals = text + strcspn(text, "=;#");
    if (*equals != '=' || equals == text) {
        diag_error(parser->diag, parser->line,
                   "this line is neither a heading nor a setting; write key = value, or start a "
                   "comment with ;");
        return;
    }
    *equals = '\0';
    const char *hash_comment = NULL;
    char *value = parse_value(parser, equals + 1, &hash_comment);
    if (!value || parser->skipping)
        return;
    if (!parser->last)
        diag_error(
            parser->diag, parser->line,
            "this setting is outside any section; put a heading such as [driver NAME] first");
    else
        add_entry(parser, lowered(parser, trim(text)), value, hash_comment);
}

/* Copies a line, with the no-break spaces that come from web pages made plain. */
static void copy_line(char *out, const char *text, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        bool no_break = i + 1 < length && memcmp(text + i, "\xc2\xa0", 2) == 0;
        *out++ = (char)(no_break ? ' ' : text[i]);
        i += no_break;
    }
    *out = '\0';
}

static void parse_line(struct parser *parser, const char *text, size_t length)
{
    /* Joining files leaves a byte-order mark in the middle too. */
    size_t mark = text_byte_order_mark(text, length);
    text += mark;
    length -= mark;
    char buffer[MAX_LINE + 1];
    copy_line(buffer, text, length < MAX_LINE ? length : MAX_LINE);
    char *line = buffer + strspn(buffer, " \t");
    if (*line == ';' || *line == '#')
        return;
    if (length > MAX_LINE)
        diag_error(parser->diag, parser->line, "this line is longer than %d bytes; shorten it",
                   MAX_LINE);
    else if (*line == '[')
        parse_heading(parser, line);
    else if (*line)
        parse_entry(parser, line);
}

static unsigned line_of(const char *text, const char *place)
{
    unsigned line = 1;
    for (; text < place; text++)
        line += *text == '\n';
    return line;
}

struct section *ini_parse_next(const char *text, size_t length, struct ini_count *count,
                               struct arena *arena, struct diag *diag)
{
    const char *end = text + length, *nul = memchr(text, '\0', length);
    if (nul) {
        count->lines += line_of(text, nul);
        diag_error(diag, count->lines,
                   "the file holds a NUL byte, as UTF-16 and damaged files do; save it as UTF-8");
        return NULL;
    }
    struct parser parser = {
        .arena = arena, .diag = diag, .line = count->lines, .sections = count->sections};
    while (text < end) {
        const char *stop = text;
        while (stop < end && *stop != '\n' && *stop != '\r')
            stop++;
        parser.line++;
        parse_line(&parser, text, (size_t)(stop - text));
        bool crlf = end - stop >= 2 && stop[0] == '\r' && stop[1] == '\n';
        text = stop == end ? end : stop + 1 + crlf;
    }
    name_index_free(&parser.words);
    /* Even an empty file has a first line, for findings about all of it. */
    *count = (struct ini_count){MAX(parser.line, count->lines + 1), parser.sections};
    return parser.first;
}

struct section *ini_parse(const char *text, size_t length, struct arena *arena, struct diag *diag)
{
    return ini_parse_next(text, length, &(struct ini_count){0}, arena, diag);
}

struct section *sections_find(struct section *section, const char *kind)
{
    while (section && strcmp(section->kind, kind) != 0)
        section = section->next;
    return section;
}

size_t sections_count(struct section *sections, const char *kind)
{
    size_t count = 0;
    FOR_SECTIONS (section, sections, kind)
        count++;
    return count;
}

struct ini_entry *section_find(const struct section *section, const char *key)
{
    struct ini_entry *entry = section->entries;
    while (entry && strcmp(entry->key, key) != 0)
        entry = entry->next;
    return entry;
}

unsigned section_line(const struct section *section, const char *key)
{
    const struct ini_entry *entry = section_find(section, key);
    return entry ? entry->line : section->line;
}

unsigned section_cell_line(const struct section *section, const char *key)
{
    const struct ini_entry *column = section->columns ? section_find(section->columns, key) : NULL;
    return section->line + (column ? column->line : 0);
}

struct ini_entry *section_add(struct section *section, const struct ini_entry *entry,
                              struct arena *arena)
{
    struct ini_entry **end = &section->entries;
    while (*end)
        end = &(*end)->next;
    *end = arena_alloc(arena_short_lived(arena), 1, sizeof **end);
    **end = *entry;
    (*end)->next = NULL;
    return *end;
}

struct ini_entry *section_remove(struct section *section, const char *key)
{
    struct ini_entry **link = &section->entries;
    while (*link && strcmp((*link)->key, key) != 0)
        link = &(*link)->next;
    struct ini_entry *entry = *link;
    if (entry)
        *link = entry->next;
    return entry;
}

struct section *section_copy(const struct section *section, struct arena *arena)
{
    struct section *copy = arena_alloc(arena, 1, sizeof *copy);
    copy->kind = arena_printf(arena, "%s", section->kind);
    copy->name = arena_printf(arena, "%s", section->name);
    copy->line = section->line;
    struct ini_entry **end = &copy->entries;
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        *end = arena_alloc(arena, 1, sizeof **end);
        **end = (struct ini_entry){.key = arena_printf(arena, "%s", entry->key),
                                   .value = arena_printf(arena, "%s", entry->value),
                                   .line = entry->line};
        end = &(*end)->next;
    }
    return copy;
}

static bool is_listed(const char *key, const char *const *list)
{
    for (; list && *list; list++)
        if (strcmp(*list, key) == 0)
            return true;
    return false;
}

uint64_t section_hash(uint64_t hash, const struct section *section, const char *const *ignored)
{
    uint64_t entries = 0;
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next)
        if (!is_listed(entry->key, ignored))
            entries += hash_text(hash_text(HASH_START, entry->key), entry->value);
    hash = hash_text(hash_text(hash, section->kind), section->name);
    return hash_bytes(hash, &entries, sizeof entries);
}
