#include "gateway/storage/numbering.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/storage/addresses.h"
#include "gateway/storage/approval.h"
#include "gateway/storage/state.h"

enum { MAX_REPORTED = 10, ENTRIES_PER_SECTION = 50 };

struct numbering {
    char **meanings[NUMBER_KINDS]; /* by number; NULL if never used */
    struct arena texts;            /* a number keeps its meaning until all are forgotten */
    struct addresses *addresses;
};

struct numbering *numbering_new(void)
{
    struct numbering *numbering = NEW(struct numbering);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        numbering->meanings[kind] = xcalloc(number_limit(kind), sizeof(char *));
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

/* Pages that were never written stay so, and cost no memory. */
static void forget_all(struct numbering *numbering)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        for (uint32_t number = 0; number < number_limit(kind); number++)
            if (numbering->meanings[kind][number])
                numbering->meanings[kind][number] = NULL;
    arena_free(&numbering->texts);
}

void numbering_free(struct numbering *numbering)
{
    forget_all(numbering);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        free(numbering->meanings[kind]);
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

/* Reports the first few numbers that would change their meaning, and returns how many would. */
static size_t check_meanings(const struct numbering *numbering, const struct config *config,
                             struct diag *diag)
{
    size_t changed = 0;
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_span(config, kind); number++) {
            const char *before = numbering->meanings[kind][number];
            char meaning[MEANING_SIZE];
            const struct section *section =
                before ? meaning_of(config, kind, number, meaning) : NULL;
            if (section && strcmp(before, meaning) != 0 && changed++ < MAX_REPORTED)
                diag_error(diag, section->line,
                           "%s %u was '%s' and would become '%s'; append or pin instead",
                           number_kind_name(kind), number, before, meaning);
        }
    }
    return changed;
}

bool numbering_allows(const struct numbering *numbering, const struct config *config,
                      struct diag *diag)
{
    enum approval approval = approval_of(config);
    size_t changed = approval ? 0 : check_meanings(numbering, config, diag);
    size_t swapped =
        approval == APPROVED_ALL ? 0 : addresses_check(numbering->addresses, config, diag);
    if (changed)
        diag_error(
            diag, 1,
            "%zu number%s would change meaning; to keep the known numbers, %s: lwgate pin %s",
            changed, changed == 1 ? "" : "s",
            config->state_dir ? "run" : "undo the edit, and before you make it again run",
            config->path);
    if (changed || swapped)
        diag_error(diag, 1,
                   "other sensors would answer to known numbers; if the control system is ready "
                   "for that, approve with: lwgate check --accept %s",
                   config->path);
    return !changed && !swapped;
}

static void read_section(struct numbering *numbering, const struct section *section,
                         struct diag *own)
{
    enum number_kind kind = 0;
    while (kind < NUMBER_KINDS && strcmp(section->kind, number_kind_name(kind)) != 0)
        kind++;
    for (const struct entry *entry = section->entries; entry; entry = entry->next) {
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
    FILE *out = must(open_memstream(&text, &length));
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
    struct diag unheard = {.file = config->path};
    bool knows = numbering_load(stored, config, &unheard);
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (uint32_t number = 0; number < number_span(config, kind) && knows; number++) {
            const char *known = stored->meanings[kind][number];
            knows =
                !meaning_of(config, kind, number, meaning) || (known && !strcmp(known, meaning));
        }
    }
    diag_clear(&unheard);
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

bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag)
{
    bool approved = approval_of(config);
    if (config->state_dir && !store(approved ? NULL : numbering, config, diag))
        return false;
    if (approved) {
        forget_all(numbering);
        approval_use_up(config);
    }
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        for (uint32_t number = 0; number < number_span(config, kind); number++)
            if (meaning_of(config, kind, number, meaning))
                remember(numbering, kind, number, meaning);
    addresses_adopt(numbering->addresses, config, diag);
    return true;
}
