#include "gateway/storage/journal.h"

#include <math.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/storage/journal_file.h"
#include "proto/bytes.h"
#include "proto/names.h"

/* An episode that comes back within this time is the same one. */
#define CHATTER_GAP (300 * SECOND)
#define ROUTINE_GAP (10 * SECOND)
#define FLOOD_SPACING (60 * SECOND)

enum {
    ROUTINE_BURST = 10,
    FLOOD_BURST = 50,
    PROMPT_REPEATS = 3,   /* the later repeats of an entry are saved at leisure */
    ENTRY_OVERHEAD = 128, /* beside its subject and text, in memory and in the file alike */
    SUBJECT_SIZE = 2 * MAX_NAME,
    BUCKETS = 2048,
    SHARES = 2 * JOURNAL_KINDS, /* of the room: each kind has one, and another for its floods */
};

const struct journal_kind_names journal_kinds[JOURNAL_KINDS] = {
    [JOURNAL_FAULT] = {"fault", "fault"},
    [JOURNAL_ALARM_LOW] = {"alarm-low", "alarm"},
    [JOURNAL_ALARM_HIGH] = {"alarm-high", "alarm"},
    [JOURNAL_WARN_LOW] = {"warn-low", "warning"},
    [JOURNAL_WARN_HIGH] = {"warn-high", "warning"},
    [JOURNAL_DRIVER] = {"driver", "fault"},
    [JOURNAL_STALE] = {"stale", "fault"},
    [JOURNAL_BUS] = {"bus", "fault"},
    [JOURNAL_DISK] = {"disk", "fault"},
    [JOURNAL_OPERATION] = {"operation", "idle"},
    [JOURNAL_RECOVERY] = {"recovery", "warning"},
    [JOURNAL_RELOAD] = {"reload", "good"},
    [JOURNAL_REFUSED_RELOAD] = {"refused-reload", "fault"},
    [JOURNAL_START] = {"start", "good"},
    [JOURNAL_STOP] = {"stop", "idle"},
    [JOURNAL_CRASH] = {"crash", "fault"},
    [JOURNAL_CLOCK] = {"clock", "warning"},
};

const struct journal_ending_names journal_endings[JOURNAL_ENDINGS] = {
    [ENDING_CLEARED] = {"cleared", ""},
    [ENDING_UNMEASURED] = {"unmeasured", " (still so when its readings ceased)"},
    [ENDING_REMOVED] = {"removed", " (still so when a reload removed it)"},
    [ENDING_STOP] = {"stop", " (still so when the gateway stopped)"},
    [ENDING_CRASH] = {"crash", " (still so when last recorded, before a crash)"},
};

static const struct counter counters[] = {
    COUNTER(struct journal_counts, entries, "Entries begun"),
    COUNTER(struct journal_counts, repeats, "Repeats that an earlier entry counted"),
    COUNTER(struct journal_counts, dropped, "Entries dropped to stay within journal_limit"),
    COUNTER(struct journal_counts, damaged_lines, "Lines of the file that could not be read"),
    COUNTER(struct journal_counts, writes, "Writes to the file"),
    COUNTER(struct journal_counts, write_failures, "Writes to the file that failed"),
    {0},
};

struct journal {
    struct journal_entries entries;
    struct journal_file *file;
    uint64_t next_id, start_id; /* the second is 0 until the start */
    uint64_t room, used;
    nanos last_alive;   /* of the earlier run */
    nanos clock_offset; /* of the wall clock from the monotonic one */
    bool clock_was_set;
    struct throttle floods[JOURNAL_KINDS];
    /* A hash table of the entry that a kind and subject last had in this run. */
    struct journal_entry *recent[BUCKETS];
    struct journal_counts counts;
    struct counter_set counter_set;
};

/* Finding entries. */

/* What points to that entry, or to NULL at the end of its bucket. */
static struct journal_entry **find_recent(struct journal *journal, enum journal_kind kind,
                                          const char *subject)
{
    struct journal_entry **link = &journal->recent[hash_text(HASH_START, subject) % BUCKETS];
    while (*link && ((*link)->kind != kind || strcmp((*link)->subject, subject) != 0))
        link = &(*link)->next_recent;
    return link;
}

const struct journal_entry *journal_before(const struct journal *journal, uint64_t id)
{
    size_t index = journal_entries_find(&journal->entries, id);
    return index ? journal->entries.items[index - 1] : NULL;
}

/* Staying within the limit. No time plays a part in it. */

static uint64_t size_of(const struct journal_entry *entry)
{
    return ENTRY_OVERHEAD + strlen(entry->subject) + strlen(entry->text);
}

static size_t share_of(const struct journal_entry *entry)
{
    return 2u * entry->kind + entry->in_flood;
}

static void drop(struct journal *journal, struct journal_entry *entry)
{
    struct journal_entry **link = find_recent(journal, entry->kind, entry->subject);
    if (*link == entry)
        *link = entry->next_recent;
    if (entry->ended == NEVER || entry->unsaved)
        journal_file_drop_open_entry(journal->file);
    journal->used -= size_of(entry);
    journal->counts.dropped++;
    journal_entry_free(entry);
}

/* Drops the oldest entries of a share, open or ended ones, until at most `target` is used. */
static void drop_oldest(struct journal *journal, size_t share, bool open, uint64_t target)
{
    struct journal_entries *entries = &journal->entries;
    size_t kept = 0;
    for (size_t i = 0; i < entries->count; i++) {
        struct journal_entry *entry = entries->items[i];
        if (journal->used > target && share_of(entry) == share && (entry->ended == NEVER) == open)
            drop(journal, entry);
        else
            entries->items[kept++] = entry;
    }
    entries->count = kept;
}

static size_t largest_share(const struct journal *journal)
{
    uint64_t sizes[SHARES] = {0};
    size_t largest = 0;
    for (size_t i = 0; i < journal->entries.count; i++) {
        const struct journal_entry *entry = journal->entries.items[i];
        if ((sizes[share_of(entry)] += size_of(entry)) > sizes[largest])
            largest = share_of(entry);
    }
    return largest;
}

/* The largest share gives way, so what is frequent never pushes out what is rare. */
static void make_room(struct journal *journal)
{
    while (journal->used > journal->room) {
        size_t share = largest_share(journal);
        uint64_t before = journal->used, target = before - journal->room / 64;
        drop_oldest(journal, share, false, target);
        if (journal->used == before)
            drop_oldest(journal, share, true, target);
    }
}

/* Writing. */

struct wording {
    char subject[SUBJECT_SIZE], text[JOURNAL_TEXT_SIZE];
};

static void word_subject(struct wording *wording, const char *subject)
{
    text_make_printable(text_format(wording->subject, SUBJECT_SIZE, "%s", subject));
}

#define READ_WORDING(wording, subject, format)                              \
    do {                                                                    \
        va_list arguments;                                                  \
        va_start(arguments, format);                                        \
        vsnprintf((wording)->text, JOURNAL_TEXT_SIZE, (format), arguments); \
        va_end(arguments);                                                  \
        text_make_printable((wording)->text);                               \
        word_subject(wording, subject);                                     \
    } while (0)

static void set_text(struct journal *journal, struct journal_entry *entry, const char *text)
{
    if (strcmp(entry->text, text) == 0)
        return;
    journal->used -= size_of(entry);
    free(entry->text);
    entry->text = xstrdup(text);
    journal->used += size_of(entry);
    journal_file_save(journal->file, entry, SAVE_LATER);
}

static void save_change(struct journal *journal, struct journal_entry *entry)
{
    entry->last_change = clock_now();
    journal_file_save(journal->file, entry,
                      entry->count > PROMPT_REPEATS     ? SAVE_LATER
                      : entry->kind < JOURNAL_OPERATION ? SAVE_EPISODE
                                                        : SAVE_EVENT);
}

static struct journal_entry *add_entry(struct journal *journal, enum journal_kind kind,
                                       const struct wording *wording)
{
    struct journal_entry *entry =
        journal_entries_add(&journal->entries, journal->next_id++, wording->subject);
    entry->kind = (uint8_t)kind;
    entry->text = xstrdup(wording->text);
    entry->began = clock_unix();
    entry->ended = NEVER;
    entry->count = 1;
    entry->in_flood = !throttle_allows(&journal->floods[kind], FLOOD_BURST, FLOOD_SPACING);
    struct journal_entry **link = find_recent(journal, kind, entry->subject);
    entry->next_recent = *link ? (*link)->next_recent : NULL;
    *link = entry;
    journal->used += size_of(entry);
    journal->counts.entries++;
    return entry;
}

static void count_repeat(struct journal *journal, struct journal_entry *entry, const char *text)
{
    entry->count += entry->count < UINT32_MAX;
    journal->counts.repeats++;
    set_text(journal, entry, text);
}

static void end_entry(struct journal *journal, struct journal_entry *entry,
                      enum journal_ending ending, nanos unix_time)
{
    entry->ended = MAX(unix_time, entry->began); /* the clock may have been set back */
    entry->ending = (uint8_t)ending;
    save_change(journal, entry);
}

static bool changed_within(const struct journal_entry *entry, nanos time)
{
    return entry && clock_now() - entry->last_change < time;
}

static void record(struct journal *journal, enum journal_kind kind, const struct wording *wording,
                   bool routine)
{
    struct journal_entry *entry = *find_recent(journal, kind, wording->subject);
    unsigned in_a_row = routine && changed_within(entry, ROUTINE_GAP) ? entry->in_a_row : 0;
    bool repeats = changed_within(entry, CHATTER_GAP) && entry->id + 1 == journal->next_id &&
                   strcmp(entry->text, wording->text) == 0;
    if (repeats || in_a_row >= ROUTINE_BURST) {
        count_repeat(journal, entry, wording->text);
    } else {
        entry = add_entry(journal, kind, wording);
        entry->in_a_row = (uint8_t)(in_a_row + routine);
        /* What a person has explained is kept apart from what programs do. */
        entry->in_flood &= routine || kind != JOURNAL_OPERATION;
    }
    end_entry(journal, entry, ENDING_CLEARED, entry->count > 1 ? clock_unix() : entry->began);
    make_room(journal);
}

void journal_record(struct journal *journal, enum journal_kind kind, const char *subject,
                    const char *format, ...)
{
    struct wording wording;
    READ_WORDING(&wording, subject, format);
    if (journal)
        record(journal, kind, &wording, false);
}

void journal_record_routine(struct journal *journal, enum journal_kind kind, const char *subject,
                            const char *format, ...)
{
    struct wording wording;
    READ_WORDING(&wording, subject, format);
    if (journal)
        record(journal, kind, &wording, true);
}

void journal_begin(struct journal *journal, enum journal_kind kind, const char *subject,
                   const char *format, ...)
{
    if (!journal)
        return;
    struct wording wording;
    READ_WORDING(&wording, subject, format);
    struct journal_entry *entry = *find_recent(journal, kind, wording.subject);
    if (entry && entry->ended == NEVER) {
        set_text(journal, entry, wording.text);
    } else if (changed_within(entry, CHATTER_GAP)) {
        count_repeat(journal, entry, wording.text);
        entry->ended = NEVER;
        entry->ending = ENDING_CLEARED;
        save_change(journal, entry);
    } else {
        save_change(journal, add_entry(journal, kind, &wording));
    }
    make_room(journal);
}

void journal_end(struct journal *journal, enum journal_kind kind, const char *subject,
                 enum journal_ending ending)
{
    if (!journal)
        return;
    struct wording wording;
    word_subject(&wording, subject);
    struct journal_entry *entry = *find_recent(journal, kind, wording.subject);
    if (entry && entry->ended == NEVER)
        end_entry(journal, entry, ending, clock_unix());
}

/* The wall clock. */

/* Dates anew what this run recorded before the clock was first set. */
static void correct_times(struct journal *journal, nanos step)
{
    const struct journal_entries *entries = &journal->entries;
    nanos stepped_at = clock_unix() - step / 2; /* tells the times before the step from the rest */
    for (size_t i = journal_entries_find(entries, journal->start_id); i < entries->count; i++) {
        struct journal_entry *entry = entries->items[i];
        entry->began += entry->began < stepped_at ? step : 0;
        entry->ended += entry->ended < stepped_at ? step : 0;
        journal_file_save(journal->file, entry, SAVE_EPISODE);
    }
}

void journal_follow_clock(struct journal *journal)
{
    nanos step = clock_take_step(&journal->clock_offset);
    if (step) {
        if (!journal->clock_was_set && clock_is_set())
            correct_times(journal, step);
        journal_record_routine(journal, JOURNAL_CLOCK, JOURNAL_GATEWAY,
                               "the wall clock was set %s by %.0f s", step > 0 ? "forward" : "back",
                               fabs(to_seconds(step)));
    }
    journal->clock_was_set |= clock_is_set();
}

/* Starts, reloads and stops. */

struct journal *journal_open(struct loop *loop, const struct config *config)
{
    struct journal *journal = NEW(struct journal);
    struct journal_entries *entries = &journal->entries;
    journal->file =
        journal_file_open(loop, config, entries, &journal->counts, &journal->last_alive);
    for (size_t i = 0; i < entries->count; i++)
        journal->used += size_of(entries->items[i]);
    journal->next_id = entries->count ? entries->items[entries->count - 1]->id + 1 : 1;
    journal->room = journal_room(config->journal_limit);
    journal->clock_offset = clock_offset();
    journal->clock_was_set = clock_is_set();
    counters_add(&loop->counters, &journal->counter_set, "journal", "", counters, &journal->counts);
    return journal;
}

static void end_all(struct journal *journal, enum journal_ending ending, nanos unix_time)
{
    for (size_t i = 0; i < journal->entries.count; i++) {
        struct journal_entry *entry = journal->entries.items[i];
        if (entry->ended == NEVER) {
            end_entry(journal, entry, ending, unix_time);
            journal_file_save(journal->file, entry, SAVE_EPISODE);
        }
    }
}

void journal_start(struct journal *journal, const struct config *config)
{
    const struct journal_entry *last = journal_before(journal, UINT64_MAX);
    bool crashed = last && last->kind != JOURNAL_STOP;
    end_all(journal, ENDING_CRASH, journal->last_alive);
    if (crashed) {
        static const struct wording crash = {
            JOURNAL_GATEWAY, "the gateway ended without recording a stop, between these two times: "
                             "a crash, a kill, a power cut or a failed disk"};
        struct journal_entry *entry = add_entry(journal, JOURNAL_CRASH, &crash);
        entry->began = journal->last_alive ? journal->last_alive : last->began;
        end_entry(journal, entry, ENDING_CLEARED, clock_unix());
    }
    journal->start_id = journal->next_id;
    journal_record(journal, JOURNAL_START, JOURNAL_GATEWAY,
                   "lwgate " LWGATE_VERSION " started with %s: map checksum 0x%08X", config->path,
                   config->map_checksum);
}

void journal_configure(struct journal *journal, const struct config *config)
{
    if (!journal)
        return;
    journal->room = journal_room(config->journal_limit);
    make_room(journal);
    journal_file_configure(journal->file, config);
}

void journal_close(struct journal *journal)
{
    if (!journal)
        return;
    if (journal->start_id) {
        end_all(journal, ENDING_STOP, clock_unix());
        journal_record(journal, JOURNAL_STOP, JOURNAL_GATEWAY, "stopped, as it was asked to");
    }
    journal_file_close(journal->file, journal->start_id != 0);
    counters_remove(&journal->counter_set);
    free(journal);
}
