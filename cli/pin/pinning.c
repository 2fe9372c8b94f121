#include "cli/pin/pinning.h"

#include <stdlib.h>
#include <string.h>

#include "cli/pin/allotment.h"
#include "cli/pin/editor.h"
#include "gateway/base/text.h"
#include "gateway/loader/numbers.h"
#include "gateway/storage/approval.h"
#include "proto/bytes.h"

struct pinning {
    struct arena arena;
    struct section *sections;   /* of the file as it stands */
    struct name_index headings; /* the same, by "kind name" */
    struct config *config;
    bool loaded_without_pins; /* since they collide */
    struct numbering *record;
    struct claim *claims[NUMBER_KINDS]; /* in the order of the numbers in `config` */
    size_t counts[NUMBER_KINDS];
    struct claim **by_number[NUMBER_KINDS];
};

static const char *heading(struct pinning *pinning, const char *kind, const char *name)
{
    return arena_printf(&pinning->arena, "%s %s", kind, name);
}

static const struct section *find_section(struct pinning *pinning, const char *kind,
                                          const char *name)
{
    return name_index_find(&pinning->headings, heading(pinning, kind, name));
}

static struct config *parse_quietly(const char *text, size_t length,
                                    const struct catalogue *catalogue, const char *path)
{
    struct diag unheard = {.file = path};
    struct config *config = config_parse(text, length, catalogue, &unheard);
    diag_clear(&unheard);
    return config;
}

static char *without_pins(const char *text, const struct section *sections)
{
    struct editor *editor = editor_new(text);
    for (const struct section *section = sections; section; section = section->next) {
        static const char *const keys[] = {"number", "first_channel"};
        for (size_t i = 0; i < ARRAY_LEN(keys); i++)
            if (pinned_number(section, keys[i]) != UNPINNED)
                editor_blank(editor, section_line(section, keys[i]));
        if (is_only_a_pin(section))
            editor_blank(editor, section->line);
    }
    return editor_finish(editor);
}

/* An edit may have made pinned numbers collide, which only a record can sort out. Any other error
 * is left in `diag`. */
static bool load(struct pinning *pinning, const char *text, size_t length,
                 const struct catalogue *catalogue, struct diag *diag)
{
    struct diag syntax = {.file = diag->file};
    pinning->sections = ini_parse(text, length, &pinning->arena, &syntax);
    for (struct section *section = pinning->sections; section; section = section->next)
        name_index_add(&pinning->headings, heading(pinning, section->kind, section->name), section);
    pinning->config = config_parse(text, length, catalogue, diag);
    pinning->loaded_without_pins = !pinning->config && !syntax.errors;
    diag_clear(&syntax);
    if (pinning->loaded_without_pins) {
        char *unpinned = without_pins(text, pinning->sections);
        pinning->config = parse_quietly(unpinned, strlen(unpinned), catalogue, diag->file);
        free(unpinned);
    }
    /* Approved numbers are the ones that count. */
    if (!pinning->config || (!pinning->loaded_without_pins && approval_of(pinning->config)))
        return pinning->config;
    size_t errors = diag->errors;
    numbering_load(pinning->record, pinning->config, diag);
    if (diag->errors > errors ||
        (pinning->loaded_without_pins && numbering_is_empty(pinning->record)))
        return false;
    if (pinning->loaded_without_pins)
        diag_clear(diag);
    return true;
}

static bool is_new(const struct pinning *pinning, enum number_kind kind, uint32_t number)
{
    return !pinning->by_number[kind][number]->known;
}

/* A first_channel that has never been used moves all its source's channels on purpose. */
static void follow_first_channel(struct pinning *pinning, const struct channel_config *channel,
                                 struct claim *claim)
{
    const struct source_config *source = channel->source;
    uint32_t first =
        pinned_number(find_section(pinning, source->section->kind, source->name), "first_channel");
    if (first >= MAX_CHANNELS)
        return;
    claim->deliberate = !numbering_meaning(pinning->record, OF_CHANNELS, first);
    if (pinning->loaded_without_pins)
        claim->wish = first + (uint32_t)(channel - source->channels);
}

static struct claim claim_of(struct pinning *pinning, enum number_kind kind, uint32_t number,
                             const struct section *defining, const char *meaning)
{
    const struct config *config = pinning->config;
    struct claim claim = {.name = defining->name,
                          .meaning = arena_printf(&pinning->arena, "%s", meaning),
                          .wish = number};
    if (kind == OF_INSTRUMENTS)
        claim.is_other = is_new(pinning, OF_DRIVERS, config->instruments[number]->place.driver);
    if (kind == OF_CHANNELS) {
        const struct instrument_config *instrument = config->channels[number]->source->instrument;
        claim.name = config->channels[number]->name;
        claim.is_other = instrument && is_new(pinning, OF_INSTRUMENTS, instrument->number);
        follow_first_channel(pinning, config->channels[number], &claim);
    }
    claim.section =
        find_section(pinning, kind == OF_CHANNELS ? "channel" : defining->kind, claim.name);
    if (claim.section && section_find(claim.section, "number")) {
        claim.wish = pinned_number(claim.section, "number");
        claim.deliberate = true;
    }
    return claim;
}

static bool allot(struct pinning *pinning, enum number_kind kind, struct diag *diag)
{
    uint32_t span = number_span(pinning->config, kind);
    struct claim *claim = pinning->claims[kind] = arena_alloc(&pinning->arena, span, sizeof *claim);
    pinning->by_number[kind] = arena_alloc(&pinning->arena, span, sizeof(void *));
    for (uint32_t number = 0; number < span; number++) {
        char meaning[MEANING_SIZE];
        const struct section *defining = meaning_of(pinning->config, kind, number, meaning);
        if (!defining)
            continue;
        *claim = claim_of(pinning, kind, number, defining, meaning);
        pinning->by_number[kind][number] = claim++;
        pinning->counts[kind]++;
    }
    return allot_numbers(pinning->claims[kind], pinning->counts[kind], kind, pinning->record) ||
           diag_error(diag, 1,
                      "every %s number has been used; renumber, and approve that with lwgate check "
                      "--accept",
                      number_kind_name(kind));
}

static char *write_numbers(const struct pinning *pinning, const char *text)
{
    struct editor *editor = editor_new(text);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (size_t i = 0; i < pinning->counts[kind]; i++) {
            const struct claim *claim = &pinning->claims[kind][i];
            if (!claim->section)
                editor_add_channel(editor, claim->name, claim->number);
            else if (pinned_number(claim->section, "number") != claim->number)
                editor_set_number(editor, claim->section, claim->number);
        }
    }
    return editor_finish(editor);
}

static void report_new_numbers(const struct pinning *pinning, FILE *report)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (size_t i = 0; i < pinning->counts[kind]; i++) {
            const struct claim *claim = &pinning->claims[kind][i];
            if (!numbering_meaning(pinning->record, kind, claim->number))
                fprintf(report, "new %s %u: %s\n", number_kind_name(kind), claim->number,
                        claim->meaning);
        }
    }
}

/* An instrument that is known by name, but not as it is now. */
static void report_changed_instruments(const struct pinning *pinning, FILE *report)
{
    for (uint32_t number = 0; number < MAX_INSTRUMENTS; number++) {
        const char *before = numbering_meaning(pinning->record, OF_INSTRUMENTS, number);
        if (!before)
            continue;
        char name[MAX_NAME + 1];
        text_format(name, sizeof name, "%.*s", (int)strcspn(before, ","), before);
        const struct instrument_config *instrument = config_find_instrument(pinning->config, name);
        if (instrument && is_new(pinning, OF_INSTRUMENTS, instrument->number))
            fprintf(report, "%s counts as new, since instrument %u was %s\n", name, number, before);
    }
}

/* The result is loaded once more, since a bus may have limits of its own on numbers. */
static struct pinned_text finish(const struct pinning *pinning, const char *text,
                                 const struct catalogue *catalogue, struct diag *diag)
{
    struct pinned_text result = {.text = write_numbers(pinning, text),
                                 .had_record = !numbering_is_empty(pinning->record),
                                 .channels = pinning->counts[OF_CHANNELS]};
    struct diag own = {.file = diag->file};
    size_t length = strlen(result.text);
    struct config *config =
        length <= CONFIG_MAX_BYTES ? config_parse(result.text, length, catalogue, &own) : NULL;
    if (config) {
        result.map_checksum = config->map_checksum;
    } else {
        diag_error(diag, 1, "with its numbers pinned the file would not load: %s",
                   own.errors ? diag_first_error(&own, NULL)
                              : "it would be too large; share it between gateways");
        free(result.text);
        result.text = NULL;
    }
    diag_clear(&own);
    config_release(config);
    return result;
}

struct pinned_text pin_numbers(const char *text, size_t length, const struct catalogue *catalogue,
                               FILE *report, struct diag *diag)
{
    struct pinning pinning = {.record = numbering_new()};
    bool good = load(&pinning, text, length, catalogue, diag);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS && good; kind++)
        good = allot(&pinning, kind, diag);
    struct pinned_text result =
        good ? finish(&pinning, text, catalogue, diag) : (struct pinned_text){0};
    if (result.text && result.had_record) {
        report_changed_instruments(&pinning, report);
        report_new_numbers(&pinning, report);
    }
    numbering_free(pinning.record);
    config_release(pinning.config);
    name_index_free(&pinning.headings);
    arena_free(&pinning.arena);
    return result;
}
