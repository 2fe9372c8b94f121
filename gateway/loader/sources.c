/* What all sources share: their numbers and names, the keys of their channels, and [channel]
 * sections. */
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/curve.h"
#include "gateway/loader/site.h"
#include "proto/bytes.h"
#include "proto/names.h"

const struct key channel_keys[] = {
    {KEY(struct channel_config, scale, key_real),
     .doc = "value = curve(raw) * scale + offset; 1 by default"},
    {KEY(struct channel_config, offset, key_real), .doc = "0 by default"},
    {KEY(struct channel_config, unit, key_text), .max = MAX_UNIT,
     .doc = "Replaces the instrument's"},
    {KEY(struct channel_config, description, key_text), .max = MAX_DESCRIPTION,
     .doc = "For pages and exported files"},
    {KEY(struct channel_config, max_age, key_duration), CHOICES("none"), .min = 0.001,
     .max = 10 * YEAR_SECONDS,
     .doc = "An older reading is `stale`. By default about three periods plus twice the "
            "[worst lateness](#the-time-of-a-reading), and `none` for a manual instrument or a "
            "computed channel"},
    {KEY(struct channel_config, hold_last, key_flag),
     .doc = "Serves the last good value, not NaN, while the quality is not good; `no` by default"},
    {0},
};

const struct key channel_number_keys[] = {
    {KEY(struct channel_config, number, key_integer), .max = MAX_CHANNELS - 1,
     .doc = "Only in a `[channel]` section: [pins](#numbers) this channel's number"},
    {0},
};

const struct channel_config plain_channel = {
    .description = "", .number = UNPINNED, .scale = 1, .limits = &no_limits};

bool read_channel_keys(struct loader *loader, struct section *section,
                       struct channel_config *channel)
{
    bool good = keys_read(channel_keys, section, channel, &loader->config->arena, loader->diag);
    good &= read_curve(loader, section, channel);
    if (channel->scale == 0 && section_find(section, "scale"))
        diag_error(loader->diag, section_line(section, "scale"),
                   "scale: 0 would turn every reading into one good constant; use another value");
    return read_limits(loader, section, &channel->limits) && good;
}

bool refuse_too_many_channels(struct loader *loader, unsigned line)
{
    if (!loader->channels_full)
        diag_error(
            loader->diag, line,
            "a gateway has at most %d channels, numbered from 0; share them between gateways",
            MAX_CHANNELS);
    loader->channels_full = true;
    return false;
}

static bool has_room_for_channels(struct loader *loader, const struct section *section,
                                  uint32_t count)
{
    return loader->config->channel_names.count + count <= MAX_CHANNELS ||
           refuse_too_many_channels(loader, section->line);
}

static void name_channels(struct loader *loader, struct source_config *source)
{
    bool reported = strlen(source->name) > MAX_NAME;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        struct channel_config *channel = &source->channels[i];
        channel->source = source;
        channel->unit = channel->unit ? channel->unit : "";
        bool taken = name_index_add(&loader->config->channel_names, channel->name, channel);
        if ((taken || strlen(channel->name) > MAX_NAME) && !reported)
            reported =
                !diag_error(loader->diag, section_cell_line(source->section, "name"),
                            taken ? "there would be two channels named %s; rename a section, or "
                                    "list each element once"
                                  : "the channel name %s has more than 63 characters; shorten the "
                                    "instrument's name",
                            channel->name);
    }
}

static bool number_is_free(struct loader *loader, const struct source_config *source)
{
    unsigned line = section_line(source->section, "number");
    if (source->number >= MAX_INSTRUMENTS) {
        if (!loader->instruments_full)
            diag_error(loader->diag, line,
                       "a gateway has at most %d instruments, numbered from 0; share them between "
                       "gateways",
                       MAX_INSTRUMENTS);
        loader->instruments_full = true;
        return false;
    }
    const struct source_config *other = loader->config->numbered[source->number];
    return !other ||
           diag_error(loader->diag, line, "instrument %s already has the number %u; pin another%s",
                      other->name, source->number, offer_to_mend(loader->config));
}

static bool add_numbered(struct loader *loader, struct source_config *source)
{
    struct config *config = loader->config;
    const struct source_config *other =
        name_index_add(&config->instrument_names, source->name, source);
    if (other)
        return diag_error(
            loader->diag, section_cell_line(source->section, "name"),
            "[%s %s] on %s has this name already; choose another", other->section->kind,
            other->name,
            diag_place(loader->diag, other->section->line, source->section->line).text);
    config->numbered[source->number] = source;
    config->instruments[source->number] = source->instrument;
    config->instrument_span = MAX(config->instrument_span, source->number + 1);
    return true;
}

static bool load_source(struct loader *loader, const struct source_kind *kind,
                        struct section *section, struct section_count *count)
{
    struct config *config = loader->config;
    struct source_config *source = arena_alloc(&config->arena, 1, sizeof *source);
    *source = (struct source_config){.kind = kind,
                                     .index = config->source_count,
                                     .number = kind->is_numbered ? count->next : NO_NUMBER,
                                     .name = section->name,
                                     .type_name = kind->section,
                                     .origin = kind->section,
                                     .period = NEVER,
                                     .section = section};
    loader->diag->heading_line = section->line;
    loader->diag->template_line = section->template_line;
    bool good = kind->load(loader, source);
    loader->diag->template_line = 0;
    if (kind->is_numbered)
        count_pass(count, section, source->number);
    if (!good || (kind->is_numbered && !number_is_free(loader, source)) ||
        !has_room_for_channels(loader, section, source->channel_count) ||
        (kind->is_numbered && !add_numbered(loader, source)))
        return false;
    config->sources[config->source_count++] = source;
    name_channels(loader, source);
    return true;
}

void load_sources(struct loader *loader)
{
    struct config *config = loader->config;
    const struct source_kind *const *kinds = loader->catalogue->sources;
    struct section_count count = {0};
    size_t sections = 0;
    for (const struct source_kind *const *kind = kinds; *kind; kind++) {
        sections += sections_count(loader->sections, (*kind)->section);
        if ((*kind)->is_numbered)
            count_reserve(&count, loader->sections, (*kind)->section);
    }
    config->sources = arena_alloc(&config->arena, sections, sizeof(void *));
    /* Pages of these that are never written cost no memory. */
    config->numbered = arena_alloc(&config->arena, MAX_INSTRUMENTS, sizeof(void *));
    config->instruments = arena_alloc(&config->arena, MAX_INSTRUMENTS, sizeof(void *));
    for (struct section *section = loader->sections; section; section = section->next)
        for (const struct source_kind *const *kind = kinds; *kind; kind++)
            if (strcmp(section->kind, (*kind)->section) == 0 &&
                !load_source(loader, *kind, section, &count))
                name_index_add(&loader->broken_sources, section->name, section);
}

bool belongs_to_broken_source(const struct loader *loader, const char *channel)
{
    char name[MAX_NAME + 1];
    text_format(name, sizeof name, "%s", channel);
    while (!name_index_find(&loader->broken_sources, name)) {
        char *dot = strrchr(name, '.');
        if (!dot)
            return false;
        *dot = '\0';
    }
    return true;
}

static void read_channel_section(struct loader *loader, struct section *section)
{
    struct channel_config unknown = plain_channel;
    struct channel_config *channel = name_index_find(&loader->config->channel_names, section->name);
    bool missing = !channel && !is_channel_pattern(section) &&
                   !belongs_to_broken_source(loader, section->name);
    if (missing && is_only_a_pin(section))
        diag_warning(loader->diag, section->line,
                     "there is no channel %.70s, so this only keeps its number free; correct the "
                     "name, or remove the section",
                     section->name);
    else if (missing)
        diag_error(loader->diag, section->line,
                   "no instrument gives a channel %.70s; write INSTRUMENT.PART, as `lwgate check` "
                   "lists them, or remove this section",
                   section->name);
    channel = channel ? channel : &unknown;
    read_channel_keys(loader, section, channel);
    keys_read(channel_number_keys, section, channel, &loader->config->arena, loader->diag);
    keys_refuse_unknown((const struct key *[]){CHANNEL_KEYS, channel_number_keys, NULL}, section,
                        loader->diag);
}

/* The keys of all the sections that a channel has are read together, since limits that are in
 * order in the end may not be so halfway. */
static void read_channel_sections(struct loader *loader)
{
    const struct config *config = loader->config;
    struct channel_sections *sections = channel_sections_new(loader->sections);
    for (uint32_t i = 0; i < config->source_count; i++) {
        for (uint32_t part = 0; part < config->sources[i]->channel_count; part++) {
            struct section *merged =
                channel_sections_merge(sections, config->sources[i]->channels[part].name);
            if (merged)
                read_channel_section(loader, merged);
        }
    }
    FOR_SECTIONS (section, loader->sections, "channel") {
        if (channel_sections_was_used(sections, section))
            continue;
        if (is_channel_pattern(section) && !loader->broken_sources.count)
            diag_error(loader->diag, section->line,
                       "no channel matches %.70s; compare it with the names that `lwgate check` "
                       "lists, or remove this section",
                       section->name);
        read_channel_section(loader, section);
    }
    channel_sections_free(sections);
}

void load_channels(struct loader *loader)
{
    check_channel_patterns(loader);
    read_channel_sections(loader);
    number_channels(loader);
    load_curves(loader);
}
