#include "gateway/config/rehearsal.h"

#include <ftw.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { OPEN_FOLDERS = 8 };

static const char *folder_in_use;
static char temporary[PATH_MAX];

bool rehearsal_begin(const char *folder)
{
    const char *parent = getenv("TMPDIR");
    if (folder)
        folder_in_use = folder_make(folder) ? folder : NULL;
    else
        folder_in_use = mkdtemp(text_format(temporary, sizeof temporary, "%s/lwgate-XXXXXX",
                                            parent && *parent ? parent : "/tmp"));
    return folder_in_use;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    remove(path);
    return 0;
}

void rehearsal_end(void)
{
    if (folder_in_use == temporary)
        nftw(temporary, remove_entry, OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    folder_in_use = NULL;
}

const char *rehearsal_folder(void)
{
    return folder_in_use;
}

/* Any other key is taken to name something that is written, so a new one is safe until it is
 * listed here. */
static bool is_left_alone(const struct key *key)
{
    static const char *const names[] = {
        "calibration", "image",      "map_file",    "numbers_file", "password_file", "serial",
        "table_file",  "token_file", "certificate", "private_key",  "trust_dir"};
    for (size_t i = 0; i < ARRAY_LEN(names); i++)
        if (strcmp(key->name, names[i]) == 0)
            return true;
    return false;
}

/* The whole path becomes one name, so that neither ".." nor a leading slash leads out. */
const char *rehearsal_path(const struct key_input *input)
{
    if (!folder_in_use || is_left_alone(input->key))
        return NULL;
    char *path = arena_printf(input->arena, "%s/simulated-%s", folder_in_use,
                              input->text + strspn(input->text, "/"));
    for (char *slash = path + strlen(folder_in_use) + 1; (slash = strchr(slash, '/'));)
        *slash = '-';
    return path;
}
