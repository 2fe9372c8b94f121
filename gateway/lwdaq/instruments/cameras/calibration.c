#include "gateway/lwdaq/instruments/cameras/calibration.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "proto/names.h"

enum { MAX_FILE_BYTES = 16 << 20 };

/* Thousands of instruments may name one file. */
static const char *shared_text(struct instrument_description *description, const char *path)
{
    struct file_cache *cache = description->files;
    char *text = name_index_find(&cache->texts, path);
    if (text)
        return text;
    size_t length;
    char *bytes = file_read(path, MAX_FILE_BYTES, &length);
    if (!bytes) {
        describe_error(description, "calibration", "cannot read %.200s: %s", path,
                       file_error(errno));
    } else if (strlen(bytes) < length) {
        describe_error(description, "calibration",
                       "%.200s is not plain text; save it as ASCII or UTF-8", path);
    } else {
        text = arena_text(&cache->arena, bytes, length);
        name_index_add(&cache->texts, path, text);
    }
    free(bytes);
    return text;
}

const char *calibration_text(struct instrument_description *description,
                             const struct calibration_settings *source)
{
    if (source->path && source->serial && *source->serial)
        return shared_text(description, source->path);
    if (source->path)
        describe_error(description, "calibration", "serial is missing; add it");
    else if (source->serial)
        describe_error(description, "serial", "calibration is missing; add it");
    return NULL;
}

void declare_calibration(struct instrument_description *description, const void *constants,
                         size_t size)
{
    description->instrument->fingerprint =
        hash_bytes(description->instrument->fingerprint, constants, size);
}
