#include "gateway/storage/approval.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/storage/addresses.h"
#include "gateway/storage/meanings.h"
#include "gateway/storage/state.h"
#include "proto/names.h"

enum { TEXT_SIZE = 128 };

static char *path_of(const struct config *config)
{
    char *path;
    if (config->state_dir)
        return state_path(config, "accepted");
    return must(asprintf(&path, "%s.accepted", config->path) < 0 ? NULL : path);
}

static uint64_t numbers_hash(const struct config *config)
{
    uint64_t hash = HASH_START;
    char meaning[MEANING_SIZE];
    for (enum number_kind kind = 0; kind < NUMBER_KINDS; kind++)
        for (uint32_t number = 0; number < number_span(config, kind); number++)
            hash = hash_text(
                hash, meaning_of(config, kind, number, meaning) ? meaning : number_kind_name(kind));
    return hash;
}

/* Returns the length without its last line, which the first release did not write. */
static size_t print_approval(const struct config *config, char text[TEXT_SIZE])
{
    text_format(text, TEXT_SIZE, "[state]\nversion = %d\naccepted = %016" PRIx64 "\n",
                STATE_VERSION, numbers_hash(config));
    size_t length = strlen(text);
    text_append(text, TEXT_SIZE, "addresses = %016" PRIx64 "\n", addresses_hash(config));
    return length;
}

bool approval_give(const struct config *config, struct diag *diag)
{
    char *path = path_of(config), text[TEXT_SIZE];
    print_approval(config, text);
    bool written = config->state_dir ? state_write(config, "accepted", text)
                                     : file_replace(path, text, strlen(text));
    if (!written)
        diag_error(diag, config->state_dir ? config->state_line : 1,
                   "cannot write %s: %s; run this as a user who may", path, strerror(errno));
    free(path);
    return written;
}

enum approval approval_of(const struct config *config)
{
    size_t length;
    char *path = path_of(config), *found = file_read(path, TEXT_SIZE, &length), wanted[TEXT_SIZE];
    enum approval approval = APPROVED_NOTHING;
    if (found && strncmp(found, wanted, print_approval(config, wanted)) == 0)
        approval = strcmp(found, wanted) == 0 ? APPROVED_ALL : APPROVED_NUMBERS;
    free(found);
    free(path);
    return approval;
}

void approval_use_up(const struct config *config)
{
    char *path = path_of(config);
    unlink(path);
    free(path);
}
