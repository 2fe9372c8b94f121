/* The journal's copy in the state folder, for journal.c alone. docs/journal.md gives the format. */
#pragma once

#include "gateway/storage/journal.h"

/* In the order of their ids. */
struct journal_entries {
    struct journal_entry **items;
    size_t count, capacity;
};

/* The index of the first entry whose id is at least `id`; `count` if there is none. */
size_t journal_entries_find(const struct journal_entries *entries, uint64_t id);

/* Adds an entry with no text yet, in place of any that has this id. */
struct journal_entry *journal_entries_add(struct journal_entries *entries, uint64_t id,
                                          const char *subject);
void journal_entry_free(struct journal_entry *entry);
void journal_entries_free(struct journal_entries *entries);

/* The entries may take this much of `journal_limit`. The file may take the rest, so the limit also
 * holds while it is written anew beside itself. */
static inline uint64_t journal_room(uint64_t limit)
{
    return limit / 3;
}

/* How soon a change should reach the disk. */
enum journal_urgency { SAVED, SAVE_LATER, SAVE_EPISODE, SAVE_EVENT };

struct journal_counts {
    uint64_t entries, repeats, dropped, damaged_lines, writes, write_failures;
};

struct journal_file;

/* Reads the file into `entries`, which it then follows. `last_alive` gets the last Unix time at
 * which the earlier run is known to have run. */
struct journal_file *journal_file_open(struct loop *loop, const struct config *config,
                                       struct journal_entries *entries,
                                       struct journal_counts *counts, nanos *last_alive);
void journal_file_configure(struct journal_file *file, const struct config *config);

void journal_file_save(struct journal_file *file, struct journal_entry *entry,
                       enum journal_urgency urgency);

/* The file has an episode as open, whose end it will never be told. */
void journal_file_drop_open_entry(struct journal_file *file);

/* Takes over the entries. With `save`, it writes what is left before it frees them and itself. */
void journal_file_close(struct journal_file *file, bool save);
