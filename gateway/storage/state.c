#include "gateway/storage/state.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "proto/bytes.h"

#define DIGITS "0123456789"
#define LOWER_CASE "abcdefghijklmnopqrstuvwxyz"
#define UPPER_CASE "ABCDEFGHIJKLMNOPQRSTUVWXYZ"

enum { MAX_FILE = 64 << 20 };

char *state_path(const struct config *config, const char *name)
{
    return xasprintf("%s/%s", config->state_dir, name);
}

static bool has_known_version(const struct section *first, struct diag *own)
{
    const struct ini_entry *version =
        first && strcmp(first->kind, "state") == 0 ? section_find(first, "version") : NULL;
    if (!version)
        return diag_error(own, 1, "it does not begin with its version");
    if (strtol(version->value, NULL, 10) != STATE_VERSION)
        return diag_error(own, version->line,
                          "it has version %.20s, which this release cannot read", version->value);
    return true;
}

struct section *state_read(const struct config *config, const char *name, struct arena *arena,
                           struct diag *own)
{
    if (!config->state_dir)
        return NULL;
    own->file = arena_printf(arena, "%s/%s", config->state_dir, name);
    size_t length;
    char *text = file_read(own->file, MAX_FILE, &length);
    if (!text) {
        if (errno != ENOENT)
            diag_error(own, 1, "%s", strerror(errno));
        return NULL;
    }
    struct section *sections = ini_parse(text, length, arena, own);
    free(text);
    return !own->errors && has_known_version(sections, own) ? sections : NULL;
}

bool state_explain(const struct config *config, struct diag *own, struct diag *diag)
{
    if (!own->errors)
        return true;
    unsigned line;
    const char *text = diag_first_error(own, &line);
    diag_error(diag, config->state_line,
               "state_dir: cannot use line %u of %s: %.*s; repair that file, or remove it to do "
               "without what it held",
               line, own->file, (int)strcspn(text, ";"), text);
    diag_clear(own);
    return false;
}

bool state_write(const struct config *config, const char *name, const char *text)
{
    size_t length;
    char *path = state_path(config, name), *old = file_read(path, strlen(text), &length);
    bool written = (old && strcmp(old, text) == 0) ||
                   ((mkdir(config->state_dir, 0755) == 0 || errno == EEXIST) &&
                    file_replace(path, text, strlen(text)));
    int error = errno;
    free(old);
    free(path);
    errno = error;
    return written;
}

/* The first release named a draft by six random letters and digits. A word or a date in their
 * place, as in numbering.backup, is a person's copy. */
static bool is_random_suffix(const char *suffix)
{
    bool word = isalpha((unsigned char)*suffix) && strspn(suffix + 1, LOWER_CASE) == 5;
    return strlen(suffix) == 6 && strspn(suffix, DIGITS UPPER_CASE LOWER_CASE) == 6 && !word &&
           strspn(suffix, DIGITS) != 6;
}

static bool is_draft(const char *name)
{
    static const char *const files[] = {"numbering", "switches", "accepted"};
    const char *dot = strrchr(name, '.');
    for (size_t i = 0; i < ARRAY_LEN(files) && dot; i++)
        if (name + strlen(files[i]) == dot && strncmp(name, files[i], strlen(files[i])) == 0)
            return is_random_suffix(dot + 1) || file_is_draft(name);
    return file_is_draft(name);
}

void state_remove_drafts(const struct config *config)
{
    DIR *folder = config->state_dir ? opendir(config->state_dir) : NULL;
    if (!folder)
        return;
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (is_draft(entry->d_name))
            unlinkat(dirfd(folder), entry->d_name, 0);
    closedir(folder);
}
