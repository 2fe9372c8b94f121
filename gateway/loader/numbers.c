#include "gateway/loader/site.h"

#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

uint32_t pinned_number(const struct section *section, const char *key)
{
    const struct ini_entry *entry = section_find(section, key);
    uint32_t number = UNPINNED;
    struct diag ignored = {.file = ""};
    if (entry)
        key_integer.parse(&(struct key_input){.key = &(struct key){.name = key},
                                              .text = entry->value,
                                              .diag = &ignored},
                          &number);
    diag_clear(&ignored);
    return number;
}

bool is_only_a_pin(const struct section *section)
{
    return strcmp(section->kind, "channel") == 0 && section_find(section, "number") &&
           !section->entries->next;
}

void count_reserve(struct section_count *count, struct section *sections, const char *kind)
{
    FOR_SECTIONS (section, sections, kind) {
        uint32_t number = pinned_number(section, "number");
        if (number < MAX_INSTRUMENTS)
            count->is_pinned[number / 8] |= (uint8_t)(1u << number % 8);
    }
}

void count_pass(struct section_count *count, const struct section *section, uint32_t number)
{
    count->follows_a_pin |= section_find(section, "number") != NULL;
    count->next = number + 1;
    while (count->follows_a_pin && count->next < MAX_INSTRUMENTS &&
           count->is_pinned[count->next / 8] >> count->next % 8 & 1)
        count->next++;
}

/* It needs a record of the numbers, and changes no file but the numbers file if there is one. */
const char *offer_to_mend(const struct config *config)
{
    return config->state_dir && !config->numbers_file && !config->has_several_files
               ? ", or if the gateway has run before this edit, let `lwgate pin` mend the file"
               : "";
}

struct channel_count {
    struct loader *loader;
    uint32_t next;
    bool *is_pinned; /* by number */
    bool may_wrap;
};

static bool give_number(struct loader *loader, struct channel_config *channel, uint32_t number,
                        unsigned line, const char *remedy)
{
    struct config *config = loader->config;
    if (config->channels[number])
        return diag_error(loader->diag, line, "channel %s already has the number %u; %s%s",
                          config->channels[number]->name, number, remedy, offer_to_mend(config));
    channel->number = number;
    config->channels[number] = channel;
    config->channel_span = MAX(config->channel_span, number + 1);
    return true;
}

static void place_listed_channels(struct channel_count *count)
{
    const struct number_list *list = &count->loader->site->listed[OF_CHANNELS];
    for (uint32_t number = 0; number < list->span; number++) {
        const struct ini_entry *entry = list->entries[number];
        struct channel_config *channel =
            entry ? name_index_find(&count->loader->config->channel_names, entry->value) : NULL;
        count->is_pinned[number] = entry;
        if (channel)
            give_number(count->loader, channel, number, entry->line, "pin another");
    }
    count->next = list->span;
    count->may_wrap = list->span > 0;
}

static void place_pinned_channels(struct channel_count *count)
{
    struct loader *loader = count->loader;
    FOR_SECTIONS (section, loader->sections, "channel") {
        struct channel_config *channel =
            name_index_find(&loader->config->channel_names, section->name);
        uint32_t number = pinned_number(section, "number");
        if (number >= MAX_CHANNELS || is_overruled(loader, OF_CHANNELS, section))
            continue;
        if (channel && pins_listed_number(loader, OF_CHANNELS, section, "number")) {
            section_remove(section, "number");
            channel->number = UNPINNED;
            continue;
        }
        count->is_pinned[number] = true;
        if (channel)
            give_number(loader, channel, number, section_line(section, "number"), "pin another");
    }
}

static bool has_pinned_channel(const struct source_config *source)
{
    for (uint32_t i = 0; i < source->channel_count; i++)
        if (source->channels[i].number != UNPINNED)
            return true;
    return false;
}

/* When the numbers after those of a numbers file have run out, its gaps are filled. */
static void go_to_free_number(struct channel_count *count)
{
    const struct config *config = count->loader->config;
    while (count->next < MAX_CHANNELS && count->is_pinned[count->next])
        count->next++;
    if (count->next == MAX_CHANNELS && count->may_wrap) {
        count->may_wrap = false;
        count->next = 0;
        for (uint32_t number = 0; number < MAX_CHANNELS; number++)
            count->is_pinned[number] |= config->channels[number] != NULL;
        go_to_free_number(count);
    }
}

/* A pinned channel takes no place in the count, so adding one moves no other. False once the
 * numbers have run out. */
static bool number_source(struct channel_count *count, const struct source_config *source)
{
    uint32_t first = pinned_number(source->section, "first_channel");
    unsigned line = section_line(source->section, "first_channel");
    bool insists =
        first != UNPINNED && !has_pinned_channel(source) &&
        !pins_listed_number(count->loader, OF_CHANNELS, source->section, "first_channel");
    /* What is new to a numbers file comes after all that it lists. */
    if (first != UNPINNED && (insists || !count->loader->site->listed[OF_CHANNELS].span))
        count->next = first;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        if (source->channels[i].number != UNPINNED)
            continue;
        if (!insists || i > 0)
            go_to_free_number(count);
        if (count->next >= MAX_CHANNELS)
            return refuse_too_many_channels(count->loader, line);
        if (!give_number(count->loader, &source->channels[i], count->next++, line,
                         "pin another first_channel")) {
            count->next += source->channel_count - i - 1;
            break;
        }
    }
    return true;
}

void number_channels(struct loader *loader)
{
    struct config *config = loader->config;
    struct channel_count count = {.loader = loader,
                                  .is_pinned = xcalloc(MAX_CHANNELS, sizeof(bool))};
    /* Pages of this that are never written cost no memory. */
    config->channels = arena_alloc(&config->arena, MAX_CHANNELS, sizeof(void *));
    place_listed_channels(&count);
    place_pinned_channels(&count);
    for (uint32_t i = 0; i < config->source_count && number_source(&count, config->sources[i]);)
        i++;
    free(count.is_pinned);
}
