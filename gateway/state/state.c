#include "gateway/state/state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "gateway/base/file.h"

enum { LARGEST_FILE = 64 << 20 };

char *state_path(const struct config *config, const char *name)
{
    char *path;
    return must(asprintf(&path, "%s/%s", config->state_dir, name) < 0 ? NULL : path);
}

static bool has_known_version(const struct section *first, struct diag *own)
{
    const struct entry *version =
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
    char *text = file_read(own->file, LARGEST_FILE, &length);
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

bool state_write(const struct config *config, const char *name, const char *text, struct diag *diag)
{
    char *path = state_path(config, name);
    bool written = (mkdir(config->state_dir, 0755) == 0 || errno == EEXIST) &&
                   file_replace(path, text, strlen(text));
    if (!written)
        diag_error(diag, config->state_line,
                   "state_dir: cannot write %s: %s; name a folder that this user may write", path,
                   strerror(errno));
    free(path);
    return written;
}
