/* A folder of saved pictures, kept within a size. All of this blocks, and is for one thread. Files
 * that are not named as ours are neither counted nor removed. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#include "gateway/base/clock.h"

struct image_folder;

/* After `*deadline`, which another thread may set, a long look through the folder fails at once. */
struct image_folder *image_folder_new(const char *path, const _Atomic nanos *deadline);
void image_folder_free(struct image_folder *folder);

const char *image_folder_path(const struct image_folder *folder);

struct image_entry {
    const char *instrument;
    nanos unix_time;
    const uint8_t *png;
    size_t length;
};

/* Removes the oldest pictures until this one fits in `limit` bytes, and writes it as
 * INSTRUMENT_TIME.png. Returns 0 or an errno value, which is EFBIG if it could never fit. */
int image_folder_add(struct image_folder *folder, const struct image_entry *entry, uint64_t limit);
