/* Each change of an entry adds a line to the file, and the last line with an id wins. When the file
 * has filled its room, it is written anew from memory. The loop prepares one small batch of lines
 * at a time and a thread writes it, so nothing piles up behind a disk that hangs. */
#include "gateway/storage/journal_file.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/state.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define HEADING "lwgate journal 1\n"
#define ALIVE "alive"

/* A flash card wears with each write. So changes are gathered for a moment, and after a burst of
 * writes for much longer. */
#define GATHER_TIME (200 * MILLISECOND)
#define EPISODE_SPACING (60 * SECOND)
#define EVENT_SPACING (10 * SECOND)
#define ALIVE_INTERVAL (900 * SECOND)
#define RETRY_INTERVAL SECOND

enum { WRITE_BURST = 30, BATCH_BYTES = 64 << 10, LINE_SIZE = JOURNAL_TEXT_SIZE + 400 };

/* The entries. */

size_t journal_entries_find(const struct journal_entries *entries, uint64_t id)
{
    size_t low = 0, high = entries->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (entries->items[middle]->id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void journal_entry_free(struct journal_entry *entry)
{
    free(entry->text);
    free(entry);
}

struct journal_entry *journal_entries_add(struct journal_entries *entries, uint64_t id,
                                          const char *subject)
{
    if (entries->count == entries->capacity) {
        entries->capacity = MAX(2 * entries->capacity, 64u);
        entries->items = xrealloc(entries->items, entries->capacity, sizeof(void *));
    }
    size_t index = journal_entries_find(entries, id), size = strlen(subject) + 1;
    struct journal_entry **place = entries->items + index;
    if (index < entries->count && (*place)->id == id)
        journal_entry_free(*place);
    else
        memmove(place + 1, place, (entries->count++ - index) * sizeof(void *));
    *place = xcalloc(1, sizeof **place + size);
    (*place)->id = id;
    memcpy((*place)->subject, subject, size);
    return *place;
}

void journal_entries_free(struct journal_entries *entries)
{
    for (size_t i = 0; i < entries->count; i++)
        journal_entry_free(entries->items[i]);
    free(entries->items);
    *entries = (struct journal_entries){0};
}

/* Lines. */

enum field { ID, KIND, BEGAN, ENDED, ENDING, COUNT, FLOOD, SUBJECT, TEXT, FIELDS };

static void print_line(FILE *out, const char *line)
{
    fprintf(out, "%s\t%08" PRIx32 "\n", line, (uint32_t)hash_text(HASH_START, line));
}

static int64_t to_milliseconds(nanos time)
{
    return MAX(time, 0) / MILLISECOND;
}

static void print_entry(FILE *out, const struct journal_entry *entry)
{
    char line[LINE_SIZE];
    bool open = entry->ended == NEVER;
    print_line(out,
               text_format(line, sizeof line,
                           "%" PRIu64 "\t%s\t%" PRId64 "\t%" PRId64 "\t%s\t%" PRIu32 "\t%d\t%s\t%s",
                           entry->id, journal_kinds[entry->kind].name,
                           to_milliseconds(entry->began), open ? 0 : to_milliseconds(entry->ended),
                           open ? "open" : journal_endings[entry->ending].name, entry->count,
                           entry->in_flood, entry->subject, entry->text));
}

/* Cuts off the line's checksum, and says whether it fits. */
static bool check_line(char *line)
{
    char *tab = strrchr(line, '\t'), *end;
    if (!tab)
        return false;
    *tab = '\0';
    return strtoul(tab + 1, &end, 16) == (uint32_t)hash_text(HASH_START, line) && end == tab + 9;
}

static nanos read_time(const char *text)
{
    long long milliseconds = strtoll(text, NULL, 10);
    return MAX(0, MIN(milliseconds, NEVER / MILLISECOND)) * MILLISECOND;
}

static bool read_entry(struct journal_entries *entries, char *const *fields)
{
    uint8_t kind = 0, ending = 0;
    while (kind < JOURNAL_KINDS && strcmp(fields[KIND], journal_kinds[kind].name) != 0)
        kind++;
    while (ending < JOURNAL_ENDINGS && strcmp(fields[ENDING], journal_endings[ending].name) != 0)
        ending++;
    uint64_t id = strtoull(fields[ID], NULL, 10);
    if (kind == JOURNAL_KINDS || id == 0 || (double)id > JOURNAL_MAX_ID / 2 ||
        !text_is_printable(fields[SUBJECT]) || !text_is_printable(fields[TEXT]))
        return false;
    struct journal_entry *entry = journal_entries_add(entries, id, fields[SUBJECT]);
    entry->kind = kind;
    entry->began = read_time(fields[BEGAN]);
    entry->ended = ending < JOURNAL_ENDINGS ? read_time(fields[ENDED]) : NEVER;
    entry->ending = ending < JOURNAL_ENDINGS ? ending : ENDING_CLEARED;
    entry->count = (uint32_t)strtoul(fields[COUNT], NULL, 10);
    entry->in_flood = *fields[FLOOD] == '1';
    entry->text = xstrdup(fields[TEXT]);
    return true;
}

static bool read_line(struct journal_entries *entries, char *line, nanos *last_alive)
{
    char *fields[FIELDS];
    size_t count = 0;
    if (!check_line(line))
        return false;
    while (line && count < FIELDS)
        fields[count++] = strsep(&line, "\t");
    if (count != 2 || strcmp(fields[0], ALIVE) != 0)
        return count == FIELDS && read_entry(entries, fields);
    *last_alive = read_time(fields[1]);
    return true;
}

/* What the thread does. */

struct batch {
    char *path; /* of the journal itself */
    char *lines;
    size_t length;
    uint64_t offset;
    bool to_draft, ends_draft, sets_aside;
    int error;
    bool file_was_changed; /* by someone else */
};

static bool add_lines(struct batch *batch, const char *path)
{
    struct stat status = {0};
    if (stat(path, &status) != 0 && errno != ENOENT)
        return false;
    batch->file_was_changed = (uint64_t)status.st_size < batch->offset;
    if (batch->file_was_changed)
        return true;
    /* What lies beyond the offset is left from a write that failed or was torn. */
    if ((uint64_t)status.st_size > batch->offset && truncate(path, (off_t)batch->offset) != 0)
        return false;
    struct line_append append = {batch->lines, batch->length,
                                 .durable = !batch->to_draft || batch->ends_draft};
    line_file_append(path, &append);
    errno = append.error;
    return !append.error;
}

static bool install_draft(const struct batch *batch, const char *draft)
{
    char other[PATH_MAX];
    text_format(other, sizeof other, "%s.old", batch->path);
    if ((batch->sets_aside && rename(batch->path, other) != 0 && errno != ENOENT) ||
        rename(draft, batch->path) != 0)
        return false;
    file_sync_folder(other);
    return true;
}

struct journal_file {
    struct loop *loop;
    struct journal_entries *entries;
    struct journal_counts *counts;
    char *path; /* NULL without a state folder */
    uint64_t room, size;
    bool is_foreign;    /* what is at `path`, if anything, has not been read */
    bool needs_rewrite; /* before anything is added */
    bool has_dropped_entries;
    uint64_t draft_size;
    uint64_t next_id;            /* where the present pass through the entries goes on; 0: none */
    uint64_t last_id;            /* of that pass */
    bool rewriting;              /* that pass writes a draft */
    enum journal_urgency wanted; /* the least urgent changes that the next pass writes */
    enum journal_urgency taking; /* and the present one */
    enum journal_urgency scheduled; /* the most urgent change that waits for it */
    nanos due;                      /* of the next pass */
    struct batch batch; /* the thread's while `writing`; it keeps its lines after a failure */
    bool writing, closed;
    struct throttle episode_writes, event_writes;
    struct timer *write_timer, *alive_timer;
    struct disk_status disk;

    /* What `entries` and `counts` point to once it is closed. */
    struct journal_entries own_entries;
    struct journal_counts own_counts;
};

static void write_batch(void *context)
{
    struct batch *batch = &((struct journal_file *)context)->batch;
    char path[PATH_MAX];
    text_format(path, sizeof path, batch->to_draft ? "%s.new" : "%s", batch->path);
    bool done = add_lines(batch, path) &&
                (!batch->ends_draft || batch->file_was_changed || install_draft(batch, path));
    batch->error = done ? 0 : errno;
}

/* What the loop does. */

static void forget_batch(struct journal_file *file)
{
    free(file->batch.path);
    free(file->batch.lines);
    file->batch = (struct batch){0};
}

static void start_over(struct journal_file *file)
{
    file->needs_rewrite = true;
    file->next_id = 0;
    file->wanted = SAVE_LATER;
}

static void begin_pass(struct journal_file *file)
{
    const struct journal_entries *entries = file->entries;
    file->rewriting =
        file->needs_rewrite || (file->has_dropped_entries && file->wanted == SAVE_LATER);
    file->has_dropped_entries &= !file->rewriting;
    file->needs_rewrite = false;
    file->draft_size = 0;
    file->next_id = 1;
    file->last_id = entries->count ? entries->items[entries->count - 1]->id : 0;
    file->taking = file->rewriting ? SAVED : file->wanted;
    file->wanted = file->scheduled = SAVED;
}

/* Takes the next lines of the present pass. */
static void fill_batch(struct journal_file *file)
{
    const struct journal_entries *entries = file->entries;
    struct batch *batch = &file->batch;
    *batch = (struct batch){xstrdup(file->path), .to_draft = file->rewriting,
                            .offset = file->rewriting ? file->draft_size : file->size,
                            .sets_aside = file->is_foreign};
    char alive[40];
    FILE *out = xmemstream(&batch->lines, &batch->length);
    if (batch->offset == 0)
        fputs(HEADING, out);
    print_line(out,
               text_format(alive, sizeof alive, ALIVE "\t%" PRId64, to_milliseconds(clock_unix())));
    size_t i = journal_entries_find(entries, file->next_id), bytes = 0;
    size_t end = journal_entries_find(entries, file->last_id + 1);
    for (; i < end && bytes < BATCH_BYTES; i++) {
        struct journal_entry *entry = entries->items[i];
        if (entry->unsaved < file->taking)
            continue;
        print_entry(out, entry);
        entry->unsaved = SAVED;
        bytes += strlen(entry->text) + sizeof *entry;
    }
    fclose(out);
    file->next_id = i < end ? entries->items[i]->id : 0;
    batch->ends_draft = file->rewriting && !file->next_id;
}

/* False if there is nothing to write. */
static bool prepare_batch(struct journal_file *file)
{
    while (!file->batch.lines) {
        if (!file->path || (!file->next_id && !file->wanted))
            return false;
        if (!file->next_id)
            begin_pass(file);
        fill_batch(file);
        if (!file->rewriting && file->size + file->batch.length > file->room) {
            forget_batch(file);
            start_over(file);
        }
    }
    return true;
}

static void destroy(struct journal_file *file)
{
    forget_batch(file);
    journal_entries_free(file->entries);
    disk_status_destroy(&file->disk);
    timer_free(file->write_timer);
    timer_free(file->alive_timer);
    free(file->path);
    free(file);
}

static void write_next(void *context);

static bool batch_is_for_path(const struct journal_file *file)
{
    return file->path && strcmp(file->path, file->batch.path) == 0;
}

static void count_batch(struct journal_file *file)
{
    const struct batch *batch = &file->batch;
    *(batch->to_draft ? &file->draft_size : &file->size) += batch->length;
    if (batch->ends_draft) {
        file->size = file->draft_size;
        file->is_foreign = false;
    }
}

static void on_written(void *context)
{
    struct journal_file *file = context;
    const struct batch *batch = &file->batch;
    bool failed = batch->error && batch_is_for_path(file);
    file->writing = false;
    file->counts->writes++;
    file->counts->write_failures += failed;
    disk_write_ends(&file->disk, failed ? strerror(batch->error) : NULL);
    if (failed && file->closed) {
        log_error("the journal's latest entries were never saved, and are lost with this stop");
        destroy(file);
        return;
    }
    if (failed) {
        timer_after(file->write_timer, RETRY_INTERVAL);
        return;
    }
    if (batch->file_was_changed)
        start_over(file);
    else if (batch_is_for_path(file))
        count_batch(file);
    forget_batch(file);
    if (file->next_id || file->closed || file->wanted == SAVE_LATER)
        write_next(file);
    else if (file->wanted)
        timer_no_later_than(file->write_timer, file->due);
}

static void write_next(void *context)
{
    struct journal_file *file = context;
    if (file->writing)
        return;
    if (file->batch.lines && !batch_is_for_path(file)) {
        forget_batch(file);
        disk_clear_fault(&file->disk);
    }
    file->writing = prepare_batch(file);
    if (file->writing) {
        disk_write_begins(&file->disk, file->path);
        loop_offload(file->loop, WORK_JOURNAL, write_batch, on_written, file);
    } else if (file->closed) {
        destroy(file);
    }
}

static void write_everything(void *context)
{
    struct journal_file *file = context;
    file->wanted = SAVE_LATER;
    timer_at(file->alive_timer, file->path ? clock_now() + ALIVE_INTERVAL : NEVER);
    write_next(file);
}

void journal_file_save(struct journal_file *file, struct journal_entry *entry,
                       enum journal_urgency urgency)
{
    entry->unsaved = (uint8_t)MAX(entry->unsaved, urgency);
    if (!file->path || urgency == SAVE_LATER || urgency <= file->scheduled)
        return;
    nanos spacing = urgency == SAVE_EVENT ? EVENT_SPACING : EPISODE_SPACING;
    struct throttle *writes = urgency == SAVE_EVENT ? &file->event_writes : &file->episode_writes;
    nanos due =
        clock_now() + (throttle_allows(writes, WRITE_BURST, spacing) ? GATHER_TIME : spacing);
    file->due = file->scheduled ? MIN(file->due, due) : due;
    file->scheduled = urgency;
    if (!file->wanted)
        file->wanted = SAVE_EPISODE;
    timer_no_later_than(file->write_timer, file->due);
}

void journal_file_drop_open_entry(struct journal_file *file)
{
    file->has_dropped_entries = true;
}

/* Opening and closing. */

static void read_lines(struct journal_file *file, FILE *in, nanos *last_alive)
{
    char line[LINE_SIZE];
    size_t length = 0;
    uint64_t position = file->size;
    for (int byte; (byte = getc_unlocked(in)) != EOF;) {
        position++;
        if (byte != '\n') {
            /* A power cut can leave zeros in front of a sound line. */
            if (byte && length < sizeof line - 1)
                line[length++] = (char)byte;
            continue;
        }
        line[length] = '\0';
        file->counts->damaged_lines += !read_line(file->entries, line, last_alive);
        file->size = position;
        length = 0;
    }
    file->counts->damaged_lines += length > 0;
}

/* Returns why the file cannot be used, or NULL. */
static const char *read_file(struct journal_file *file, nanos *last_alive)
{
    char heading[sizeof HEADING];
    FILE *in = fopen(file->path, "re");
    if (!in)
        return errno == ENOENT ? NULL : strerror(errno);
    file->size = fread(heading, 1, strlen(HEADING), in);
    bool known = memcmp(heading, HEADING, (size_t)file->size) == 0;
    if (known)
        read_lines(file, in, last_alive);
    const char *fault = ferror(in) ? strerror(errno)
                        : known    ? NULL
                                   : "it is no journal, or that of a later release";
    fclose(in);
    return fault;
}

static void take_settings(struct journal_file *file, const struct config *config)
{
    file->path = config->state_dir ? state_path(config, "journal") : NULL;
    file->room = config->journal_limit - journal_room(config->journal_limit);
}

struct journal_file *journal_file_open(struct loop *loop, const struct config *config,
                                       struct journal_entries *entries,
                                       struct journal_counts *counts, nanos *last_alive)
{
    struct journal_file *file = NEW(struct journal_file);
    *file = (struct journal_file){
        loop,
        entries,
        counts,
        .write_timer = timer_new(loop, write_next, file),
        .alive_timer = timer_new(loop, write_everything, file),
        .disk = {"state_dir", "the journal is kept in memory until it can be written"}};
    disk_status_init(&file->disk, loop);
    take_settings(file, config);
    if (!file->path)
        return file;
    const char *fault = read_file(file, last_alive);
    if (fault)
        log_error("cannot read %s: %s; it becomes journal.old", file->path, fault);
    else if (counts->damaged_lines)
        log_warning("%s: passed over %" PRIu64 " damaged lines", file->path, counts->damaged_lines);
    file->is_foreign = fault != NULL;
    file->needs_rewrite = fault || counts->damaged_lines || file->size < strlen(HEADING);
    timer_after(file->alive_timer, ALIVE_INTERVAL);
    return file;
}

void journal_file_configure(struct journal_file *file, const struct config *config)
{
    char *earlier = file->path;
    take_settings(file, config);
    bool moved = !earlier || !file->path ? earlier != file->path : strcmp(earlier, file->path) != 0;
    free(earlier);
    file->is_foreign |= moved;
    if (moved || file->size > file->room) {
        start_over(file);
        write_everything(file);
    }
}

void journal_file_close(struct journal_file *file, bool save)
{
    file->own_entries = *file->entries;
    file->entries = &file->own_entries;
    file->counts = &file->own_counts;
    file->closed = true;
    if (save)
        write_everything(file);
    else
        destroy(file);
}
