#include "gateway/storage/numbering.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/config/instrument.h"
#include "gateway/storage/addresses.h"
#include "gateway/storage/state.h"
#include "proto/bytes.h"
#include "proto/names.h"

const char *number_kind_name(enum number_kind kind)
{
    return (const char *[]){"driver", "instrument", "channel"}[kind];
}

uint32_t number_limit(enum number_kind kind)
{
    return (uint32_t[]){MAX_DRIVERS, MAX_INSTRUMENTS, MAX_CHANNELS}[kind];
}

uint32_t number_span(const struct config *config, enum number_kind kind)
{
    return (uint32_t[]){config->driver_span, config->instrument_span, config->channel_span}[kind];
}

static void describe_source(const struct config *config, const struct source_config *numbered,
                            char *out)
{
    const struct instrument_config *instrument = numbered->instrument;
    if (!instrument) {
        text_format(out, MEANING_SIZE, "%s, a %s", numbered->name, numbered->type_name);
        return;
    }
    struct device_location at = instrument->place, source = instrument->light_source;
    text_format(out, MEANING_SIZE, "%s, a %s on %s socket %u branch %u", instrument->name,
                instrument->type_name, instrument->driver->name, at.device >> 4, at.device & 15);
    if (!same_location(at, source))
        text_append(out, MEANING_SIZE, ", lit from %s socket %u branch %u",
                    config->drivers[source.driver]->name, source.device >> 4, source.device & 15);
    if (instrument->selection)
        text_append(out, MEANING_SIZE, ", inputs %" PRIx32, instrument->selection);
}

const struct section *meaning_of(const struct config *config, enum number_kind kind,
                                 uint32_t number, char out[MEANING_SIZE])
{
    const struct driver_config *driver = kind == OF_DRIVERS ? config_driver(config, number) : NULL;
    const struct source_config *source =
        kind == OF_INSTRUMENTS ? config_source(config, number) : NULL;
    const struct channel_config *channel =
        kind == OF_CHANNELS ? config_channel(config, number) : NULL;
    if (driver) {
        text_format(out, MEANING_SIZE, driver->has_base ? "%s at base 0x%X" : "%s", driver->name,
                    driver->base);
        return driver->section;
    }
    if (channel) {
        /* Its origin too, since its instrument may have moved to an unused number. */
        text_format(out, MEANING_SIZE, "%s of %s", channel->name, channel->source->origin);
        return channel->source->section;
    }
    if (source)
        describe_source(config, source, out);
    return source ? source->section : NULL;
}

/* Approvals. */

enum { TEXT_SIZE = 128 };

static char *path_of(const struct config *config)
{
    if (config->state_dir)
        return state_path(config, "accepted");
    return xasprintf("%s.accepted", config->path);
}

static uint64_t numbers_hash(const struct config *config)
{
    uint64_t hash = HASH_START;
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        for (uint32_t number = 0; number < number_span(config, kind); number++)
            hash = hash_text(
                hash, meaning_of(config, kind, number, meaning) ? meaning : number_kind_name(kind));
    return hash;
}

/* Returns the length without its last line, which the first release did not write. */
static size_t print_approval(const struct config *config, char text[TEXT_SIZE])
{
    text_format(text, TEXT_SIZE, "[state]\nversion = %d\naccepted = %016" PRIx64 "\n",
                STATE_VERSION, numbers_hash(config));
    size_t length = strlen(text);
    text_append(text, TEXT_SIZE, "addresses = %016" PRIx64 "\n", addresses_hash(config));
    return length;
}

bool approval_give(const struct config *config, struct diag *diag)
{
    char *path = path_of(config), text[TEXT_SIZE];
    print_approval(config, text);
    bool written = config->state_dir ? state_write(config, "accepted", text)
                                     : file_replace(path, text, strlen(text));
    if (!written)
        diag_error(diag, config->state_dir ? config->state_line : 1,
                   "cannot write %s: %s; run this as a user who may", path, strerror(errno));
    free(path);
    return written;
}

enum approval approval_of(const struct config *config)
{
    size_t length;
    char *path = path_of(config), *found = file_read(path, TEXT_SIZE, &length), wanted[TEXT_SIZE];
    enum approval approval = APPROVED_NOTHING;
    if (found && strncmp(found, wanted, print_approval(config, wanted)) == 0)
        approval = strcmp(found, wanted) == 0 ? APPROVED_ALL : APPROVED_NUMBERS;
    free(found);
    free(path);
    return approval;
}

static void approval_use_up(const struct config *config)
{
    char *path = path_of(config);
    unlink(path);
    free(path);
}

/* The record. */

enum { MAX_REPORTED = 10, ENTRIES_PER_SECTION = 50 };

struct numbering {
    char **meanings[NUMBER_KINDS]; /* by number; NULL if never used */
    struct arena texts;            /* a number keeps its meaning until all are forgotten */
    /* Only a reload needs what has been adopted, so that is kept in this form, which takes a
     * quarter of the memory. The two fields above are then empty. */
    char *packed;
    struct addresses *addresses;
};

static void make_tables(struct numbering *numbering)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        numbering->meanings[kind] = xcalloc(number_limit(kind), sizeof(char *));
}

static void free_tables(struct numbering *numbering)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        free(numbering->meanings[kind]);
        numbering->meanings[kind] = NULL;
    }
    arena_free(&numbering->texts);
}

/* Neighbours differ in a few characters. So a meaning is packed as the lengths of the start (plus
 * one) and of the end that it shares with the last, and then the text between. */
static void pack_meaning(FILE *out, const char *meaning, const char *last)
{
    size_t length = strlen(meaning), last_length = strlen(last), start = 0, end = 0;
    size_t most = MIN(MIN(length, last_length), UINT8_MAX - 1);
    while (start < most && meaning[start] == last[start])
        start++;
    while (start + end < most && meaning[length - 1 - end] == last[last_length - 1 - end])
        end++;
    fprintf(out, "%c%c%.*s%c", (int)start + 1, (int)end, (int)(length - start - end),
            meaning + start, 0);
}

/* A number that was never used is one zero. */
static void pack(struct numbering *numbering)
{
    size_t length;
    FILE *out = xmemstream(&numbering->packed, &length);
    const char *last = "";
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_limit(kind); number++) {
            const char *meaning = numbering->meanings[kind][number];
            if (meaning)
                pack_meaning(out, meaning, last);
            else
                fputc(0, out);
            last = meaning ? meaning : last;
        }
    }
    fclose(out);
    free_tables(numbering);
}

/* Makes tables for what is packed. */
static void unpack(struct numbering *numbering)
{
    const char *at = numbering->packed, *last = "";
    make_tables(numbering);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_limit(kind); number++) {
            int start = (uint8_t)*at++ - 1;
            if (start < 0)
                continue;
            size_t end = (uint8_t)*at++;
            last = numbering->meanings[kind][number] = arena_printf(
                &numbering->texts, "%.*s%s%s", start, last, at, last + strlen(last) - end);
            at += strlen(at) + 1;
        }
    }
}

struct numbering *numbering_new(void)
{
    struct numbering *numbering = NEW(struct numbering);
    make_tables(numbering);
    numbering->addresses = addresses_new();
    return numbering;
}

static void remember(struct numbering *numbering, enum number_kind kind, uint32_t number,
                     const char *meaning)
{
    char **slot = &numbering->meanings[kind][number];
    if (!*slot || strcmp(*slot, meaning) != 0)
        *slot = arena_text(&numbering->texts, meaning, strlen(meaning));
}

static void forget_all(struct numbering *numbering)
{
    free_tables(numbering);
    make_tables(numbering);
}

void numbering_free(struct numbering *numbering)
{
    free_tables(numbering);
    free(numbering->packed);
    addresses_free(numbering->addresses);
    free(numbering);
}

const char *numbering_meaning(const struct numbering *numbering, enum number_kind kind,
                              uint32_t number)
{
    return numbering->meanings[kind][number];
}

bool numbering_is_empty(const struct numbering *numbering)
{
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        if (numbering->meanings[OF_DRIVERS][number])
            return false;
    return true;
}

/* Why numbers would change their meaning. Each cause has a remedy of its own. */
struct changes {
    size_t count;
    size_t shifted;            /* something known would have another number */
    size_t reused;             /* something new would take the number of what is gone */
    char edited[MAX_NAME + 1]; /* the first that has kept its name, but not its meaning; or "" */
    size_t more_edited;        /* drivers and instruments */
    struct name_index known, known_names; /* of one kind, once there is a change */
    struct arena names;
};

/* A meaning begins with the name. */
static const char *name_in(const char *meaning, struct arena *arena)
{
    return arena_text(arena, meaning, strcspn(meaning, ", "));
}

static void index_record(struct changes *changes, const struct numbering *numbering,
                         enum number_kind kind)
{
    for (uint32_t number = 0; number < number_limit(kind); number++) {
        char *meaning = numbering->meanings[kind][number];
        if (!meaning)
            continue;
        name_index_add(&changes->known, meaning, meaning);
        name_index_add(&changes->known_names, name_in(meaning, &changes->names), meaning);
    }
}

static bool has_name(const struct config *config, enum number_kind kind, const char *name)
{
    return kind == OF_DRIVERS       ? config_find_driver(config, name) != NULL
           : kind == OF_INSTRUMENTS ? config_find_source(config, name) != NULL
                                    : config_find_channel(config, name) != NULL;
}

static void count_change(struct changes *changes, const struct config *config,
                         enum number_kind kind, const char *before, const char *meaning)
{
    const char *old_name = name_in(before, &changes->names),
               *name = name_in(meaning, &changes->names);
    bool is_known = name_index_find(&changes->known, meaning);
    bool is_edited = !is_known && name_index_find(&changes->known_names, name);
    bool is_shifted = is_known || (strcmp(old_name, name) != 0 && has_name(config, kind, old_name));
    changes->count++;
    changes->shifted += is_shifted;
    changes->reused += !is_shifted && !is_edited;
    changes->more_edited += is_edited && *changes->edited && kind != OF_CHANNELS;
    if (is_edited && !*changes->edited)
        text_format(changes->edited, sizeof changes->edited, "%s", name);
}

/* Reports the first few numbers that would change their meaning, and counts them all. */
static void check_meanings(const struct numbering *numbering, const struct config *config,
                           struct changes *changes, struct diag *diag)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_span(config, kind); number++) {
            const char *before = numbering->meanings[kind][number];
            char meaning[MEANING_SIZE];
            const struct section *section =
                before ? meaning_of(config, kind, number, meaning) : NULL;
            if (!section || strcmp(before, meaning) == 0)
                continue;
            if (!changes->known.count)
                index_record(changes, numbering, kind);
            count_change(changes, config, kind, before, meaning);
            if (changes->count <= MAX_REPORTED)
                diag_error(diag, section->line, "%s %u was '%s' and would become '%s'",
                           number_kind_name(kind), number, before, meaning);
        }
        name_index_free(&changes->known);
        name_index_free(&changes->known_names);
        changes->known = changes->known_names = (struct name_index){0};
    }
    arena_free(&changes->names);
}

enum { EDITED_SIZE = MAX_NAME + 40 };

static const char *name_edited(const struct changes *changes, char text[EDITED_SIZE])
{
    return changes->more_edited ? text_format(text, EDITED_SIZE, "%s and %zu more", changes->edited,
                                              changes->more_edited)
                                : changes->edited;
}

/* Only with a state folder does `lwgate pin` know the earlier numbers. It gives those back to what
 * is unchanged, and new ones to the rest. */
static void explain_changes(const struct changes *changes, const struct config *config,
                            struct diag *diag)
{
    char count[60], pin[400], edited[EDITED_SIZE];
    text_format(count, sizeof count, "%zu number%s would change meaning", changes->count,
                changes->count == 1 ? "" : "s");
    text_format(pin, sizeof pin, "%srun: lwgate pin %s",
                config->has_several_files && !config->numbers_file
                    ? "add numbers_file = numbers.conf to [gateway] and "
                    : "",
                config->path);
    if (changes->shifted)
        diag_error(diag, 1, "%s; to keep the known numbers%s, %s%s", count,
                   *changes->edited ? " of what is unchanged" : "",
                   config->state_dir ? "" : "undo the edit, and before you make it again ", pin);
    if (*changes->edited && config->state_dir)
        diag_error(diag, 1,
                   changes->more_edited
                       ? "%s have changed, and count as new; to give them new numbers, %s"
                       : "%s has changed, and counts as new; to give it new numbers, %s",
                   name_edited(changes, edited), pin);
    else if (changes->reused && !changes->shifted && config->state_dir)
        diag_error(diag, 1, "%s; to give what is new numbers of its own, %s", count, pin);
    else if (!changes->shifted)
        diag_error(diag, 1, "%s; to give what is new or changed numbers of its own, %s", count,
                   config->numbers_file ? "write unused ones for it into the numbers file"
                                        : "set `number` to unused ones for it and its channels");
}

bool numbering_allows(const struct numbering *numbering, const struct config *config,
                      struct diag *diag)
{
    enum approval approval = approval_of(config);
    struct changes changes = {0};
    char edited[EDITED_SIZE];
    struct numbering record = *numbering;
    if (record.packed)
        unpack(&record);
    if (!approval)
        check_meanings(&record, config, &changes, diag);
    if (record.packed)
        free_tables(&record);
    size_t swapped =
        approval == APPROVED_ALL ? 0 : addresses_check(numbering->addresses, config, diag);
    size_t remapped =
        approval == APPROVED_ALL ? 0 : addresses_check_maps(numbering->addresses, config, diag);
    if (changes.count)
        explain_changes(&changes, config, diag);
    if (*changes.edited && !changes.shifted && !changes.reused && !swapped && !remapped)
        diag_error(diag, 1,
                   "to have %s keep %s numbers, if the control system is ready for what they then "
                   "mean, approve with: lwgate check --accept %s",
                   name_edited(&changes, edited), changes.more_edited ? "their" : "its",
                   config->path);
    else if (changes.count || swapped)
        diag_error(diag, 1,
                   "other sensors would answer to known numbers; if the control system is ready "
                   "for that, approve with: lwgate check --accept %s",
                   config->path);
    else if (remapped)
        diag_error(diag, 1,
                   "known addresses of a map would change meaning; if the control system is ready "
                   "for that, approve with: lwgate check --accept %s",
                   config->path);
    return !changes.count && !swapped && !remapped;
}

static void read_section(struct numbering *numbering, const struct section *section,
                         struct diag *own)
{
    enum number_kind kind = 0;
    while (kind < NUMBER_KINDS && strcmp(section->kind, number_kind_name(kind)) != 0)
        kind++;
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        char *end;
        unsigned long number = strtoul(entry->key, &end, 10);
        if (kind == NUMBER_KINDS || *end || number >= number_limit(kind))
            diag_error(own, entry->line, "this is not a known number");
        else
            remember(numbering, kind, (uint32_t)number, entry->value);
    }
}

bool numbering_load(struct numbering *numbering, const struct config *config, struct diag *diag)
{
    struct arena arena = {0};
    struct diag own = {.file = NULL};
    const struct section *sections = state_read(config, "numbering", &arena, &own);
    if (sections)
        forget_all(numbering);
    for (const struct section *section = sections ? sections->next : NULL; section;
         section = section->next)
        read_section(numbering, section, &own);
    bool good = state_explain(config, &own, diag);
    arena_free(&arena);
    return good && addresses_load(numbering->addresses, config, diag);
}

/* What the number means once `config` has been adopted; NULL if nothing. */
static const char *next_meaning(const struct numbering *kept, const struct config *config,
                                enum number_kind kind, uint32_t number, char out[MEANING_SIZE])
{
    if (meaning_of(config, kind, number, out))
        return out;
    return kept ? kept->meanings[kind][number] : NULL;
}

static char *print_all(const struct numbering *kept, const struct config *config)
{
    char *text, buffer[MEANING_SIZE];
    size_t length;
    FILE *out = xmemstream(&text, &length);
    fprintf(out, "[state]\nversion = %d\n", STATE_VERSION);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0, count = 0; number < number_limit(kind); number++) {
            const char *meaning = next_meaning(kept, config, kind, number, buffer);
            if (meaning && count++ % ENTRIES_PER_SECTION == 0)
                fprintf(out, "[%s]\n", number_kind_name(kind));
            if (meaning)
                fprintf(out, "%u = %s\n", number, meaning);
        }
    }
    fclose(out);
    return text;
}

static bool state_folder_knows_all_of(const struct config *config)
{
    struct numbering *stored = numbering_new();
    struct diag ignored = {.file = config->path};
    bool knows = numbering_load(stored, config, &ignored);
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_span(config, kind) && knows; number++) {
            const char *known = stored->meanings[kind][number];
            knows =
                !meaning_of(config, kind, number, meaning) || (known && !strcmp(known, meaning));
        }
    }
    diag_clear(&ignored);
    numbering_free(stored);
    return knows;
}

/* A disk that is full or read-only matters only if there is a number that it does not know. */
static bool store(const struct numbering *kept, const struct config *config, struct diag *diag)
{
    char *text = print_all(kept, config);
    int error = state_write(config, "numbering", text) ? 0 : errno;
    free(text);
    return !error || state_folder_knows_all_of(config) ||
           diag_error(diag, config->state_line,
                      "state_dir: cannot write %s/numbering: %s; make room there, or name a folder "
                      "that this user may write",
                      config->state_dir, strerror(error));
}

/* So that the configuration which goes on running can also start again. */
static void restore_file(const struct numbering *numbering, const struct config *config)
{
    char *text = print_all(numbering, &(struct config){0});
    state_write(config, "numbering", text);
    free(text);
}

static bool adopt(struct numbering *numbering, const struct config *config, struct diag *diag)
{
    bool approved = approval_of(config);
    if (config->state_dir && !store(approved ? NULL : numbering, config, diag))
        return false;
    if (!addresses_adopt(numbering->addresses, config, diag)) {
        restore_file(numbering, config);
        return false;
    }
    if (approved) {
        forget_all(numbering);
        approval_use_up(config);
    }
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        for (uint32_t number = 0; number < number_span(config, kind); number++)
            if (meaning_of(config, kind, number, meaning))
                remember(numbering, kind, number, meaning);
    return true;
}

bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag)
{
    if (numbering->packed)
        unpack(numbering);
    free(numbering->packed);
    bool adopted = adopt(numbering, config, diag);
    pack(numbering);
    return adopted;
}
