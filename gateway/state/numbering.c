#include "gateway/state/numbering.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/state/state.h"
#include "proto/bytes.h"
#include "proto/names.h"

enum { MEANING_SIZE = 320, MOST_REPORTED = 10, ENTRIES_PER_SECTION = 50 };
enum kind { OF_DRIVERS, OF_INSTRUMENTS, OF_CHANNELS, KIND_COUNT };

static const struct {
    const char *name;
    uint32_t limit;
} kinds[KIND_COUNT] = {
    {"driver", MAX_DRIVERS}, {"instrument", MAX_INSTRUMENTS}, {"channel", MAX_CHANNELS}};

struct numbering {
    char **meanings[KIND_COUNT]; /* by number; NULL if never used */
};

struct numbering *numbering_new(void)
{
    struct numbering *numbering = NEW(struct numbering);
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        numbering->meanings[kind] = xcalloc(kinds[kind].limit, sizeof(char *));
    return numbering;
}

static void remember(struct numbering *numbering, enum kind kind, uint32_t number,
                     const char *meaning)
{
    char **slot = &numbering->meanings[kind][number];
    if (!*slot && !meaning)
        return; /* leaves the page untouched */
    free(*slot);
    *slot = meaning ? xstrdup(meaning) : NULL;
}

static void forget_all(struct numbering *numbering)
{
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        for (uint32_t number = 0; number < kinds[kind].limit; number++)
            remember(numbering, kind, number, NULL);
}

void numbering_free(struct numbering *numbering)
{
    forget_all(numbering);
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        free(numbering->meanings[kind]);
    free(numbering);
}

static void describe_instrument(const struct config *config,
                                const struct instrument_config *instrument, char *out)
{
    struct place at = instrument->place, source = instrument->source;
    text_format(out, MEANING_SIZE, "%s, a %s on %s socket %u branch %u", instrument->name,
                instrument->type_name, instrument->driver->name, at.device >> 4, at.device & 15);
    if (!same_place(at, source))
        text_append(out, MEANING_SIZE, ", lit from %s socket %u branch %u",
                    config->drivers[source.driver]->name, source.device >> 4, source.device & 15);
    if (instrument->selection)
        text_append(out, MEANING_SIZE, ", inputs %" PRIx32, instrument->selection);
}

/* Stored in the state folder, so the wording may never change. Returns the line that defines the
 * number, or 0 if `config` does not use it. */
static unsigned describe(const struct config *config, enum kind kind, uint32_t number, char *out)
{
    const struct driver_config *driver = kind == OF_DRIVERS ? config_driver(config, number) : NULL;
    const struct instrument_config *instrument =
        kind == OF_INSTRUMENTS ? config_instrument(config, number) : NULL;
    const struct channel_config *channel =
        kind == OF_CHANNELS ? config_channel(config, number) : NULL;
    if (driver) {
        text_format(out, MEANING_SIZE, driver->has_base ? "%s at base 0x%X" : "%s", driver->name,
                    driver->base);
        return driver->section->line;
    }
    if (channel) {
        /* Its origin too, since its instrument may have moved to an unused number. */
        text_format(out, MEANING_SIZE, "%s of %s", channel->name, channel->source->origin);
        return channel->source->section->line;
    }
    if (instrument)
        describe_instrument(config, instrument, out);
    return instrument ? instrument->section->line : 0;
}

static uint32_t span_of(const struct config *config, enum kind kind)
{
    return (uint32_t[]){config->driver_span, config->instrument_span, config->channel_span}[kind];
}

static const char *approval_path(const struct config *config, struct arena *arena)
{
    return config->state_dir ? arena_printf(arena, "%s/accepted", config->state_dir)
                             : arena_printf(arena, "%s.accepted", config->path);
}

static const char *approval_text(const struct config *config, struct arena *arena)
{
    uint64_t hash = HASH_START;
    char meaning[MEANING_SIZE];
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        for (uint32_t number = 0; number < span_of(config, kind); number++)
            hash = hash_text(hash,
                             describe(config, kind, number, meaning) ? meaning : kinds[kind].name);
    return arena_printf(arena, "[state]\nversion = %d\naccepted = %016" PRIx64 "\n", STATE_VERSION,
                        hash);
}

static bool is_approved(const struct config *config)
{
    struct arena arena = {0};
    size_t length;
    char *text = file_read(approval_path(config, &arena), 4096, &length);
    bool approved = text && strcmp(text, approval_text(config, &arena)) == 0;
    free(text);
    arena_free(&arena);
    return approved;
}

bool numbering_approve(const struct config *config, struct diag *diag)
{
    struct arena arena = {0};
    const char *path = approval_path(config, &arena), *text = approval_text(config, &arena);
    bool written = config->state_dir
                       ? state_write(config, "accepted", text, diag)
                       : file_replace(path, text, strlen(text)) ||
                             diag_error(diag, 1, "cannot write %s: %s; run this as a user who may",
                                        path, strerror(errno));
    arena_free(&arena);
    return written;
}

bool numbering_allows(const struct numbering *numbering, const struct config *config,
                      struct diag *diag)
{
    if (is_approved(config))
        return true;
    size_t changed = 0;
    for (enum kind kind = 0; kind < KIND_COUNT; kind++) {
        for (uint32_t number = 0; number < span_of(config, kind); number++) {
            const char *before = numbering->meanings[kind][number];
            char meaning[MEANING_SIZE];
            unsigned line = before ? describe(config, kind, number, meaning) : 0;
            if (line && strcmp(before, meaning) != 0 && changed++ < MOST_REPORTED)
                diag_error(diag, line,
                           "%s %u was '%s' and would become '%s'; append or pin instead",
                           kinds[kind].name, number, before, meaning);
        }
    }
    return !changed || diag_error(diag, 1,
                                  "%zu number%s would change meaning; if the control system is "
                                  "ready for that, approve with: lwgate check --accept %s",
                                  changed, changed == 1 ? "" : "s", config->path);
}

static void read_section(struct numbering *numbering, const struct section *section,
                         struct diag *own)
{
    enum kind kind = 0;
    while (kind < KIND_COUNT && strcmp(section->kind, kinds[kind].name) != 0)
        kind++;
    for (const struct entry *entry = section->entries; entry; entry = entry->next) {
        char *end;
        unsigned long number = strtoul(entry->key, &end, 10);
        if (kind == KIND_COUNT || *end || number >= kinds[kind].limit)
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
    return good;
}

static char *print_all(const struct numbering *numbering)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    fprintf(out, "[state]\nversion = %d\n", STATE_VERSION);
    for (enum kind kind = 0; kind < KIND_COUNT; kind++) {
        for (uint32_t number = 0, count = 0; number < kinds[kind].limit; number++) {
            if (!numbering->meanings[kind][number])
                continue;
            if (count++ % ENTRIES_PER_SECTION == 0)
                fprintf(out, "[%s]\n", kinds[kind].name);
            fprintf(out, "%u = %s\n", number, numbering->meanings[kind][number]);
        }
    }
    fclose(out);
    return text;
}

bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag)
{
    bool approved = is_approved(config);
    char meaning[MEANING_SIZE];
    if (approved)
        forget_all(numbering);
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        for (uint32_t number = 0; number < span_of(config, kind); number++)
            if (describe(config, kind, number, meaning))
                remember(numbering, kind, number, meaning);
    char *text = config->state_dir ? print_all(numbering) : NULL;
    bool written = !text || state_write(config, "numbering", text, diag);
    free(text);
    if (approved && written) {
        struct arena arena = {0};
        unlink(approval_path(config, &arena));
        arena_free(&arena);
    }
    return written;
}
