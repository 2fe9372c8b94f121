/* The journal: what failed, alarmed or was switched, why, and from when to when. All of it is in
 * memory, and journal_file.c keeps a copy in the state folder. For the loop's thread only. No call
 * but journal_open touches a disk. Those that write take a NULL journal, and then do nothing. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/config/config.h"

enum { JOURNAL_TEXT_SIZE = 800 };

/* Ids stay below this, so JSON carries them exactly. */
#define JOURNAL_MAX_ID 1e15

/* The subject of what concerns the whole gateway. */
#define JOURNAL_GATEWAY "gateway"

/* A new kind needs a row in journal_kinds, and one in docs/journal.md. */
enum journal_kind {
    /* Episodes. */
    JOURNAL_FAULT,
    JOURNAL_ALARM_LOW,
    JOURNAL_ALARM_HIGH,
    JOURNAL_WARN_LOW,
    JOURNAL_WARN_HIGH,
    JOURNAL_DRIVER,
    JOURNAL_STALE,
    JOURNAL_BUS,
    JOURNAL_DISK,
    /* Events. */
    JOURNAL_OPERATION,
    JOURNAL_RECOVERY,
    JOURNAL_RELOAD,
    JOURNAL_REFUSED_RELOAD,
    JOURNAL_START,
    JOURNAL_STOP,
    JOURNAL_CRASH,
    JOURNAL_CLOCK,
    JOURNAL_KINDS
};

struct journal_kind_names {
    const char *name;
    const char *severity; /* as on the status page */
};

extern const struct journal_kind_names journal_kinds[JOURNAL_KINDS];

/* How an episode ended. */
enum journal_ending {
    ENDING_CLEARED,
    ENDING_UNMEASURED,
    ENDING_REMOVED,
    ENDING_STOP,
    ENDING_CRASH,
    JOURNAL_ENDINGS
};

struct journal_ending_names {
    const char *name;
    const char *remark; /* for readers, after the entry's text */
};

extern const struct journal_ending_names journal_endings[JOURNAL_ENDINGS];

struct journal;

/* Writing. Subjects and texts may be anything: they are cut to size and made printable. */

#define JOURNAL_FORMAT __attribute__((format(printf, 4, 5)))

/* An event. If it only repeats the newest entry, that one counts it. */
void journal_record(struct journal *journal, enum journal_kind kind, const char *subject,
                    const char *format, ...) JOURNAL_FORMAT;

/* An event that a program may cause without pause. After ten in quick succession on one subject,
 * the last entry counts the rest, and has the latest text. */
void journal_record_routine(struct journal *journal, enum journal_kind kind, const char *subject,
                            const char *format, ...) JOURNAL_FORMAT;

/* An episode is known by its kind and subject. If it is open already, this only renews its text. If
 * it ended a short while ago, it is opened again and counted. */
void journal_begin(struct journal *journal, enum journal_kind kind, const char *subject,
                   const char *format, ...) JOURNAL_FORMAT;

/* Does nothing unless that episode is open. */
void journal_end(struct journal *journal, enum journal_kind kind, const char *subject,
                 enum journal_ending ending);

/* Reading. */

struct journal_entry {
    uint64_t id;        /* from 1, in the order in which they began, whatever the clock said */
    nanos began, ended; /* Unix times; `ended` is NEVER while it lasts */
    uint32_t count;
    uint8_t kind, ending;
    char *text;

    /* The journal's own. */
    bool in_flood;     /* it began among very many of its kind */
    uint8_t unsaved;   /* enum journal_urgency */
    uint8_t in_a_row;  /* routine events, up to this one */
    nanos last_change; /* on the monotonic clock */
    struct journal_entry *next_recent;

    char subject[];
};

/* The newest entry with an id below `id`, or NULL. It is valid until the next entry begins. */
const struct journal_entry *journal_before(const struct journal *journal, uint64_t id);

/* For the engine. */

/* Reads what the state folder has, and writes nothing. A file that cannot be used is no obstacle.
 */
struct journal *journal_open(struct loop *loop, const struct config *config);

/* Records the start, after a crash if the last run had no stop. Writing begins with this. */
void journal_start(struct journal *journal, const struct config *config);

/* Follows a change of `state_dir` or `journal_limit`. */
void journal_configure(struct journal *journal, const struct config *config);

/* Call this now and then: it notices a step of the wall clock. */
void journal_follow_clock(struct journal *journal);

/* If it was started, ends every episode and records the stop. loop_finish_work waits for the last
 * write. */
void journal_close(struct journal *journal);
