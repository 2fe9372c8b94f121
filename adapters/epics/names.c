#include "adapters/epics/names.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"

struct pv_names {
    const struct config *config;
    const char *prefix;
    size_t prefix_length;
    /* The objects' names by their stems, but only those that are not plain. A plain stem is turned
     * back into its name, which the configuration has indexed already. */
    struct name_index hashed[OBJECT_KINDS];
    struct arena arena;
};

static void index_hashed(struct pv_names *names, enum object_kind kind)
{
    for (uint32_t number = 0; number < object_span(names->config, kind); number++) {
        const char *name = object_name(names->config, kind, number);
        if (!name || ca_is_plain_name(name))
            continue;
        char *stem = arena_alloc(&names->arena, CA_STEM_LENGTH + 1, 1);
        ca_record_stem(name, stem);
        name_index_add(&names->hashed[kind], stem, (void *)name);
    }
}

struct pv_names *pv_names_new(const struct config *config, const char *prefix)
{
    struct pv_names *names = NEW(struct pv_names);
    *names = (struct pv_names){config, prefix, .prefix_length = strlen(prefix)};
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++)
        index_hashed(names, kind);
    return names;
}

void pv_names_free(struct pv_names *names)
{
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++)
        name_index_free(&names->hashed[kind]);
    arena_free(&names->arena);
    free(names);
}

static bool find_object(const struct pv_names *names, enum object_kind kind, const char *text,
                        size_t length, uint32_t *number)
{
    char stem[CA_STEM_LENGTH + 1] = "";
    if (length > CA_STEM_LENGTH)
        return false;
    memcpy(stem, text, length);
    const char *name = name_index_find(&names->hashed[kind], stem);
    if (name)
        return object_find(names->config, kind, name, number);
    for (char *colon = stem; (colon = strchr(colon, ':'));)
        *colon = '.';
    return ca_is_plain_name(stem) && object_find(names->config, kind, stem, number);
}

/* Tries the kinds from `first` on. */
static bool find_record(const struct pv_names *names, const struct record_kind *first,
                        const char *text, size_t length, struct record_id *record)
{
    for (const struct record_kind *kind = first; kind->suffix; kind++) {
        size_t suffix = strlen(kind->suffix);
        record->kind = kind;
        if (suffix < length && memcmp(text + length - suffix, kind->suffix, suffix) == 0 &&
            find_object(names, kind->object, text, length - suffix, &record->number) &&
            record_exists(names->config, *record))
            return true;
    }
    return false;
}

static bool find_field(const char *text, struct pv_id *id)
{
    id->field = *text ? record_field_find(text) : value_field;
    return id->field;
}

bool pv_names_find(const struct pv_names *names, const char *name, struct pv_id *id)
{
    if (strncmp(name, names->prefix, names->prefix_length) != 0)
        return false;
    name += names->prefix_length;
    size_t length = strcspn(name, ".");
    return find_field(name[length] ? name + length + 1 : "", id) &&
           find_record(names, record_kinds, name, length, &id->record);
}

const char *record_name(char out[RECORD_NAME_SIZE], const char *prefix, const char *object,
                        const struct record_kind *kind)
{
    char stem[CA_STEM_LENGTH + 1];
    ca_record_stem(object, stem);
    return text_format(out, RECORD_NAME_SIZE, "%s%s%s", prefix, stem, kind->suffix);
}

void pv_names_check(const struct config *config, struct diag *diag)
{
    struct pv_names *names = pv_names_new(config, "");
    for (uint32_t number = 0; number < config->channel_span; number++) {
        const struct channel_config *channel = config->channels[number];
        char stem[CA_STEM_LENGTH + 1];
        struct record_id other;
        /* The names of all other records end in a capital. */
        if (!channel || !isupper((unsigned char)strchr(channel->name, '\0')[-1]))
            continue;
        ca_record_stem(channel->name, stem);
        /* An output can do without its SP, so a channel may take that name. */
        if (find_record(names, value_record + 1, stem, strlen(stem), &other) &&
            other.kind != setpoint_record)
            diag_error(diag, channel->source->section->line,
                       "in EPICS the channel %s would hide the record %s; rename it", channel->name,
                       stem);
    }
    pv_names_free(names);
}
