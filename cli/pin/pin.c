/* `lwgate pin`: writes each driver's, instrument's and channel's number into a configuration, or
 * into its numbers file. */
#include "cli/pin/pin.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/loader/load.h"
#include "gateway/loader/site.h"
#include "gateway/storage/numbering.h"
#include "proto/bytes.h"

struct pinned_text {
    char *text;         /* for the caller to free; NULL after an error */
    char *numbers_file; /* which `text` is for, and likewise to free; NULL for the configuration */
    bool is_unchanged;
    bool had_record; /* in the state folder, of the numbers that the gateway has used */
    size_t channels;
    uint32_t map_checksum;
};

struct pinning {
    struct arena arena;
    struct section *sections;   /* of the file as it stands */
    struct name_index headings; /* the same, by "kind name" */
    struct config *config;
    bool loaded_without_pins; /* since they collide */
    struct numbering *record;
    char *numbers_text; /* of the numbers file as it stands, or NULL */
    struct number_list listed[NUMBER_KINDS];
    struct pin_item *items[NUMBER_KINDS]; /* in the order of the numbers in `config` */
    size_t counts[NUMBER_KINDS];
    struct pin_item **by_number[NUMBER_KINDS];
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

static struct config *parse_quietly(const char *text, size_t length, const char *path)
{
    struct diag ignored = {.file = path};
    struct config *config = config_parse(text, length, &catalogue, &ignored);
    diag_clear(&ignored);
    return config;
}

static char *without_pins(const char *text, const struct section *sections)
{
    struct pin_editor *editor = editor_new(text);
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

static void index_headings(struct pinning *pinning, struct section *sections)
{
    for (struct section *section = sections; section; section = section->next)
        name_index_add(&pinning->headings, heading(pinning, section->kind, section->name), section);
}

/* It has just been loaded, so it can fail only if it has changed since. */
static bool read_listed_numbers(struct pinning *pinning, struct diag *diag)
{
    struct diag own = {.file = pinning->config->numbers_file};
    size_t length;
    pinning->numbers_text = file_read(own.file, CONFIG_MAX_BYTES, &length);
    bool good = pinning->numbers_text
                    ? number_lists_parse(pinning->listed, pinning->numbers_text, length,
                                         &(struct ini_count){0}, &pinning->arena, &own)
                    : errno == ENOENT;
    diag_clear(&own);
    return good || diag_error(diag, 1, "%s has changed meanwhile; try again", own.file);
}

static bool is_one_file(const struct config *config)
{
    return !config->numbers_file && !config->has_several_files;
}

static bool prepare_numbers_file(struct pinning *pinning, struct diag *diag)
{
    /* The warnings that still hold are found when the result is loaded. */
    diag_clear(diag);
    index_headings(pinning, pinning->config->sections);
    return pinning->config->numbers_file
               ? read_listed_numbers(pinning, diag)
               : diag_error(
                     diag, 1,
                     "a configuration of several files keeps its numbers in one of their "
                     "own; add numbers_file = numbers.conf to [gateway], and run this again");
}

/* An edit may have made pinned numbers collide, which only a record can sort out. Any other error
 * is left in `diag`. */
static bool load(struct pinning *pinning, const char *text, size_t length, struct diag *diag)
{
    struct diag syntax = {.file = diag->file};
    pinning->sections = ini_parse(text, length, &pinning->arena, &syntax);
    pinning->config = config_parse(text, length, &catalogue, diag);
    pinning->loaded_without_pins = !pinning->config && !syntax.errors;
    diag_clear(&syntax);
    if (pinning->loaded_without_pins) {
        char *unpinned = without_pins(text, pinning->sections);
        pinning->config = parse_quietly(unpinned, strlen(unpinned), diag->file);
        free(unpinned);
    }
    if (!pinning->config)
        return false;
    if (is_one_file(pinning->config))
        index_headings(pinning, pinning->sections);
    else if (pinning->loaded_without_pins || !prepare_numbers_file(pinning, diag))
        return false;
    /* Approved numbers are the ones that count. */
    if (!pinning->loaded_without_pins && approval_of(pinning->config))
        return true;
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
                                 struct pin_item *item)
{
    const struct source_config *source = channel->source;
    uint32_t first =
        pinned_number(find_section(pinning, source->section->kind, source->name), "first_channel");
    if (first >= MAX_CHANNELS)
        return;
    item->is_explicit = !numbering_meaning(pinning->record, OF_CHANNELS, first);
    if (pinning->loaded_without_pins)
        item->in_file = first + (uint32_t)(channel - source->channels);
}

static struct pin_item item_of(struct pinning *pinning, enum number_kind kind, uint32_t number,
                               const struct section *defining, const char *meaning)
{
    const struct config *config = pinning->config;
    struct pin_item item = {.name = defining->name,
                            .meaning = arena_printf(&pinning->arena, "%s", meaning),
                            .in_file = number};
    if (kind == OF_INSTRUMENTS && config->numbered[number]->driver)
        item.parent_is_new = is_new(pinning, OF_DRIVERS, config->numbered[number]->driver->number);
    if (kind == OF_CHANNELS) {
        uint32_t instrument = config->channels[number]->source->number;
        item.name = config->channels[number]->name;
        item.parent_is_new = instrument != NO_NUMBER && is_new(pinning, OF_INSTRUMENTS, instrument);
        follow_first_channel(pinning, config->channels[number], &item);
    }
    item.section =
        find_section(pinning, kind == OF_CHANNELS ? "channel" : defining->kind, item.name);
    if (name_index_find(&pinning->listed[kind].by_name, item.name)) {
        item.is_explicit = true;
    } else if (item.section && section_line(item.section, "number") != item.section->line) {
        item.in_file = pinned_number(item.section, "number");
        item.is_explicit = true;
    }
    return item;
}

static bool assign_kind(struct pinning *pinning, enum number_kind kind, struct diag *diag)
{
    uint32_t span = number_span(pinning->config, kind);
    struct pin_item *item = pinning->items[kind] = arena_alloc(&pinning->arena, span, sizeof *item);
    pinning->by_number[kind] = arena_alloc(&pinning->arena, span, sizeof(void *));
    for (uint32_t number = 0; number < span; number++) {
        char meaning[MEANING_SIZE];
        const struct section *defining = meaning_of(pinning->config, kind, number, meaning);
        if (!defining)
            continue;
        *item = item_of(pinning, kind, number, defining, meaning);
        pinning->by_number[kind][number] = item++;
        pinning->counts[kind]++;
    }
    return pin_assign_numbers(pinning->items[kind], pinning->counts[kind], kind, pinning->record,
                              pinning->listed[kind].span) ||
           diag_error(diag, 1,
                      "every %s number has been used; to let those that are gone be used again, "
                      "run: lwgate check --accept %s",
                      number_kind_name(kind), diag->file);
}

static char *write_numbers(const struct pinning *pinning, const char *text)
{
    struct pin_editor *editor = editor_new(text);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (size_t i = 0; i < pinning->counts[kind]; i++) {
            const struct pin_item *item = &pinning->items[kind][i];
            if (!item->section)
                editor_add_channel(editor, item->name, item->number);
            else if (pinned_number(item->section, "number") != item->number)
                editor_set_number(editor, item->section, item->number);
        }
    }
    return editor_finish(editor);
}

/* A name that is gone keeps its line, so that it gets its number back and nothing else takes it. */
static char *write_numbers_file(struct pinning *pinning)
{
    const char **names[NUMBER_KINDS];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        const struct number_list *listed = &pinning->listed[kind];
        const struct pin_item *items = pinning->items[kind], *end = items + pinning->counts[kind];
        names[kind] = arena_alloc(&pinning->arena, number_limit(kind), sizeof(char *));
        for (uint32_t number = 0; number < listed->span; number++)
            names[kind][number] = listed->entries[number] ? listed->entries[number]->value : NULL;
        for (const struct pin_item *item = items; item < end; item++)
            if (name_index_find(&listed->by_name, item->name))
                names[kind][item->in_file] = NULL;
        for (const struct pin_item *item = items; item < end; item++)
            names[kind][item->number] = item->name;
    }
    return numbers_file_text(names);
}

static void report_new_numbers(const struct pinning *pinning, FILE *report)
{
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++) {
        for (size_t i = 0; i < pinning->counts[kind]; i++) {
            const struct pin_item *item = &pinning->items[kind][i];
            if (!numbering_meaning(pinning->record, kind, item->number))
                fprintf(report, "new %s %u: %s\n", number_kind_name(kind), item->number,
                        item->meaning);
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
        const struct source_config *instrument = config_find_source(pinning->config, name);
        if (instrument && is_new(pinning, OF_INSTRUMENTS, instrument->number))
            fprintf(report, "%s counts as new, since instrument %u was %s\n", name, number, before);
    }
}

/* The result is loaded once more, since a bus may have limits of its own on numbers. */
static struct pinned_text finish(struct pinning *pinning, const char *text, struct diag *diag)
{
    const char *numbers_file = pinning->config->numbers_file;
    struct pinned_text result = {.text = numbers_file ? write_numbers_file(pinning)
                                                      : write_numbers(pinning, text),
                                 .numbers_file = numbers_file ? xstrdup(numbers_file) : NULL,
                                 .had_record = !numbering_is_empty(pinning->record),
                                 .channels = pinning->counts[OF_CHANNELS]};
    struct diag own = {.file = diag->file};
    const char *before = numbers_file ? pinning->numbers_text : text;
    const char *first_file = numbers_file ? text : result.text;
    size_t length = strlen(first_file);
    struct config *config =
        length <= CONFIG_MAX_BYTES
            ? config_parse_with_numbers(first_file, length, numbers_file ? result.text : NULL,
                                        &catalogue, &own)
            : NULL;
    result.is_unchanged = before && strcmp(before, result.text) == 0;
    if (config) {
        if (numbers_file)
            diag_print(&own, stderr);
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

/* `text` is that of the file which `diag` names. With a record, each number that the gateway has
 * not used so far gets a line in `report`. */
static struct pinned_text pin_numbers(const char *text, size_t length, FILE *report,
                                      struct diag *diag)
{
    struct pinning pinning = {.record = numbering_new()};
    bool good = load(&pinning, text, length, diag);
    for (enum number_kind kind = 0; kind < NUMBER_KINDS && good; kind++)
        good = assign_kind(&pinning, kind, diag);
    struct pinned_text result = good ? finish(&pinning, text, diag) : (struct pinned_text){0};
    if (result.text && result.had_record) {
        report_changed_instruments(&pinning, report);
        report_new_numbers(&pinning, report);
    }
    numbering_free(pinning.record);
    config_release(pinning.config);
    name_index_free(&pinning.headings);
    number_lists_free(pinning.listed);
    free(pinning.numbers_text);
    arena_free(&pinning.arena);
    return result;
}

/* Through a symbolic link, and not past a file's own write protection. */
static bool save(const char *path, const char *text)
{
    char *real = realpath(path, NULL);
    bool saved = real ? access(real, W_OK) == 0 && file_replace(real, text, strlen(text))
                      : errno == ENOENT && file_replace(path, text, strlen(text));
    if (!saved)
        failure("cannot write %s, which is unchanged: %s", path, strerror(errno));
    free(real);
    return saved;
}

static int save_and_report(const char *path, const struct pinned_text *pinned)
{
    bool changed = !pinned->is_unchanged;
    if (changed && !save(path, pinned->text))
        return EXIT_FAILED;
    printf("%s: %zu channels %s, map checksum 0x%08X\n", path, pinned->channels,
           changed ? "are pinned" : "were pinned already", pinned->map_checksum);
    if (changed && !pinned->had_record)
        puts("These are the numbers that the file gives now. No state folder knows earlier ones.");
    return EXIT_OK;
}

static int pin(int argc, char **argv)
{
    if (next_option(&command_pin, argc, argv, "", (const struct option[]){{0}}) != -1)
        return EXIT_USAGE;
    if (argc - optind != 1)
        return usage_error(&command_pin, "give one configuration file");
    struct diag diag = {.file = argv[optind]};
    size_t length;
    char *text = config_read(&length, &diag);
    struct pinned_text pinned =
        text ? pin_numbers(text, length, stdout, &diag) : (struct pinned_text){0};
    diag_print(&diag, stderr);
    int status =
        pinned.text
            ? save_and_report(pinned.numbers_file ? pinned.numbers_file : argv[optind], &pinned)
            : EXIT_USAGE;
    free(pinned.text);
    free(pinned.numbers_file);
    free(text);
    return status;
}

const struct command command_pin = {
    .name = "pin",
    .arguments = "FILE",
    .summary = "Write the numbers into a configuration, so that no edit moves them",
    .help =
        "Gives each driver, instrument and channel a line `number = N`, and keeps the rest of\n"
        "the file, comments included. A channel that is added later takes a free number.\n"
        "With `numbers_file` in [gateway] it writes that file instead, and no other.\n\n"
        "With a state folder it also mends a file that was edited first: what the gateway knows\n"
        "gets its number back, and what is new gets one that has never been used. An instrument\n"
        "that has moved to another socket counts as new; `lwgate check --accept` keeps its "
        "numbers.\n\n"
        "Examples:\n"
        "  lwgate pin gateway.conf\n"
        "  editor gateway.conf && lwgate pin gateway.conf && systemctl reload lwgate\n",
    .run = pin,
};
