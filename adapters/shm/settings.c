#include <errno.h>
#include <grp.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/shm/segment_file.h"
#include "adapters/shm/shm.h"
#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "gateway/config/instrument.h"
#include "proto/names.h"

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && strcmp(text + strlen(text) - strlen(end), end) == 0;
}

static bool parse_name(const struct key_input *input, void *field)
{
    const char *name = input->text + (input->text[0] == '/');
    char path[SEGMENT_PATH_SIZE];
    if (name[strspn(name, NAME_CHARACTERS)] || !daqnet_segment_path(name, "", path))
        return key_refuse(input,
                          "'%.60s' cannot name a segment; write a slash and up to %d letters, "
                          "digits, '.', '_' or '-', as in /lwgate",
                          input->text, SEGMENT_MAX_NAME);
    if (ends_with(name, COMMAND_SUFFIX) || ends_with(name, UNPUBLISHED_SUFFIX))
        return key_refuse(input, "names that end in " COMMAND_SUFFIX " or " UNPUBLISHED_SUFFIX
                                 " are kept for a segment's companions; choose another");
    *(const char **)field = arena_printf(input->arena, "/%s", name);
    return true;
}

static bool parse_mode(const struct key_input *input, void *field)
{
    size_t digits = strspn(input->text, "01234567");
    unsigned long mode = strtoul(input->text, NULL, 8);
    if (digits < 3 || input->text[digits] || mode > 0777)
        return key_refuse(input, "'%.60s' is not a mode; write it in octal, as in 0640",
                          input->text);
    *(uint32_t *)field = (uint32_t)mode;
    return true;
}

enum { GROUP_ENTRY_BYTES = 1 << 20 }; /* it holds the names of all the members */

static bool parse_group(const struct key_input *input, void *field)
{
    /* A reload that hung may be reading its file on another thread. */
    char *buffer = xcalloc(GROUP_ENTRY_BYTES, 1);
    struct group entry, *group = NULL;
    getgrnam_r(input->text, &entry, buffer, GROUP_ENTRY_BYTES, &group);
    free(buffer);
    size_t digits = strspn(input->text, "0123456789");
    if (!group && (digits == 0 || digits > 9 || input->text[digits]))
        return key_refuse(input, "there is no group '%.60s'; create it, or give a group's number",
                          input->text);
    gid_t id = group ? group->gr_gid : (gid_t)strtoul(input->text, NULL, 10);
    *(struct shm_group *)field = (struct shm_group){.given = true, .id = id};
    return true;
}

static const struct key_type key_segment = {sizeof(char *), "`/NAME`", parse_name};
static const struct key_type key_mode = {sizeof(uint32_t), "octal mode", parse_mode};
static const struct key_type key_group = {sizeof(struct shm_group), "name or number", parse_group};

const struct key shm_keys[] = {
    {KEY(struct shm_settings, name, key_segment), .fallback = DEFAULT_SEGMENT,
     .doc = "The data segment. The command segment is `NAME.cmd`"},
    {KEY(struct shm_settings, mode, key_mode), .fallback = "0644",
     .doc = "Permissions of the data segment, whatever the umask. Readers need only to read it"},
    {KEY(struct shm_settings, command_mode, key_mode), .fallback = "0660",
     .doc = "Permissions of the command segment. Requesters need to read and write it"},
    {KEY(struct shm_settings, group, key_group),
     .doc = "The group of both segments, if not the gateway's own. Its user must be a member"},
    {0},
};

struct short_names {
    struct name_index index;
    struct arena arena;
    struct diag *diag;
};

static void add_short_name(struct short_names *names, const char *name,
                           const struct source_config *source)
{
    const char *short_name = name;
    if (strlen(name) > SHORT_NAME_LIMIT) {
        char *shortened = arena_alloc(&names->arena, SHORT_NAME_LIMIT + 1, 1);
        name_shorten(name, SHORT_NAME_LIMIT, shortened);
        short_name = shortened;
    }
    const char *other = name_index_add(&names->index, short_name, (void *)name);
    if (other && other != name)
        diag_error(names->diag, source->section ? source->section->line : 0,
                   "the channels %s and %s would both be %s in shared memory; rename one", other,
                   name, short_name);
}

static void check_short_names(const struct config *config, struct diag *diag)
{
    struct short_names names = {.diag = diag};
    for (uint32_t number = 0; number < config->channel_span; number++)
        if (config->channels[number])
            add_short_name(&names, config->channels[number]->name,
                           config->channels[number]->source);
    for (uint32_t i = 0; i < config->fast_count; i++)
        add_short_name(&names, config->fast[i]->name, config->fast[i]->as_source);
    name_index_free(&names.index);
    arena_free(&names.arena);
}

void shm_check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct shm_settings *settings = self->settings;
    bool first = true;
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++) {
        const struct adapter_config *other = config->adapters[i];
        if (other->kind != self->kind)
            continue;
        first = false;
        const char *name = ((const struct shm_settings *)other->settings)->name;
        if (name && settings->name && strcmp(name, settings->name) == 0)
            diag_error(diag, section_line(self->section, "name"),
                       "[%s] already has the segment %s; give this one another name", other->label,
                       name);
    }
    if (settings->mode & 022)
        diag_warning(diag, section_line(self->section, "mode"),
                     "mode %04o lets others write over the data; readers need only read "
                     "permission, and requesters get theirs from command_mode",
                     settings->mode);
    if (first)
        check_short_names(config, diag);
}

bool shm_locate(const struct adapter_config *self, const struct channel_config *channel, char *text,
                size_t size)
{
    char short_name[SHORT_NAME_LIMIT + 1];
    name_shorten(channel->name, SHORT_NAME_LIMIT, short_name);
    text_format(text, size, "%s %s", ((const struct shm_settings *)self->settings)->name,
                short_name);
    return true;
}

void shm_print_example(const struct adapter_config *self, const struct channel_config *channel,
                       FILE *out)
{
    const char *program = program_invocation_name;
    const char *quote = program[strspn(program, NAME_CHARACTERS "/")] ? "'" : "";
    fprintf(out, "    %s%s%s record --shm %s --seconds 3 -o - %s\n", quote, program, quote,
            ((const struct shm_settings *)self->settings)->name, channel->name);
}
