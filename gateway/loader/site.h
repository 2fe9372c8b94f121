/* What keeps a large site short: includes, templates, tables of instruments, patterns for channels
 * and the numbers file. Most of it becomes ordinary sections before the rest of the loader runs. */
#pragma once

#include "gateway/loader/loader.h"
#include "gateway/storage/numbering.h"

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.:+"

/* The numbers of one kind that a numbers file lists. */
struct number_list {
    const struct ini_entry **entries; /* by number, or NULL; the value is the name */
    uint32_t span;
    struct name_index by_name; /* of pointers into `entries` */
};

struct site {
    struct line_map lines;
    struct ini_count count;
    size_t bytes;             /* of all the files so far */
    size_t rows;              /* of all the tables so far */
    const char *numbers_text; /* takes the place of the numbers file, if set */
    struct number_list listed[NUMBER_KINDS];
    struct arena scratch; /* until the configuration is loaded */
};

/* site_files.c */

/* Fills loader->sections from the first file's text and the files that it includes. False if one
 * of them could not be read. */
bool read_site_files(struct loader *loader, const char *text, size_t length);
void finish_site(struct loader *loader);

/* Reads the file that an entry names, within the limit for all files together. `name` starts at
 * the first file's folder. Returns its bytes for the caller to free, or NULL after an error. */
char *site_read(struct loader *loader, const struct ini_entry *entry, const char *name,
                size_t *length);

/* The entry's path, made to start at the first file's folder; and such a name as it is opened. */
const char *site_name(struct loader *loader, unsigned line, const char *path);
const char *site_path(struct loader *loader, const char *name);

/* Gives the file the line numbers that follow site->count. Returns the first. */
unsigned site_add_lines(struct loader *loader, const char *name, unsigned step);

/* templates.c */

/* Replaces each [instruments] section with an [instrument] for each row, and gives instruments
 * the keys of their templates. False if a table could not be read. */
bool expand_instruments(struct loader *loader);

/* Adds copies of the entries that the section does not overrule with its own. */
void section_inherit(struct section *section, const struct section *from, struct arena *arena);

/* A key of any type of instrument, or NULL. */
const struct key *find_instrument_key(const struct loader *loader, const char *name);
const struct key *similar_instrument_key(const struct loader *loader, const char *name);

/* instrument_table.c */

/* Sets `rows` to an [instrument] section for each row of the table that the entry names. False if
 * it could not be read. */
bool read_instrument_table(struct loader *loader, const struct ini_entry *entry,
                           struct section **rows);

/* channel_sections.c */

bool is_channel_pattern(const struct section *section);

/* Refuses what a pattern cannot have. */
void check_channel_patterns(struct loader *loader);

struct channel_sections *channel_sections_new(struct section *sections);
void channel_sections_free(struct channel_sections *sections);

/* The keys that the patterns and the [channel] section of that name give a channel, or NULL if
 * there are none. Valid until the next call. */
struct section *channel_sections_merge(struct channel_sections *sections, const char *channel);
bool channel_sections_was_used(const struct channel_sections *sections,
                               const struct section *section);

/* numbers_file.c */

/* Reads the numbers file, if there is one, and gives each driver and instrument its `number`. False
 * if it is damaged. */
bool read_numbers_file(struct loader *loader);
void warn_of_unlisted_numbers(struct loader *loader);

/* True if the numbers file lists this section's name. Warns if its own `number` differs. */
bool is_overruled(struct loader *loader, enum number_kind kind, const struct section *section);

/* True, with a warning, if the numbers file lists the number that this key pins. Call it for a
 * name that the file does not list. */
bool pins_listed_number(struct loader *loader, enum number_kind kind, const struct section *section,
                        const char *key);

/* Fills zeroed lists from a numbers file's text, in `arena`. False after an error. */
bool number_lists_parse(struct number_list lists[NUMBER_KINDS], const char *text, size_t length,
                        struct ini_count *count, struct arena *arena, struct diag *diag);
void number_lists_free(struct number_list lists[NUMBER_KINDS]);

/* The text of a numbers file, for the caller to free. `names` are by kind and number. */
char *numbers_file_text(const char **const names[NUMBER_KINDS]);

/* numbers.c: ends the remedy for numbers that collide, where `lwgate pin` can sort them out. */
const char *offer_to_mend(const struct config *config);
