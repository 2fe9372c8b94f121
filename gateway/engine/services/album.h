/* The latest picture of each camera, as far as a budget of bytes allows. When it is spent, the
 * oldest picture of the lowest rank goes. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/base/loop.h"
#include "gateway/base/queue.h"

enum album_rank { ALBUM_PLAIN, ALBUM_FAILED, ALBUM_REQUESTED, ALBUM_WATCHED, ALBUM_RANKS };

/* Storage in a camera; zeroed, it is empty. All but `image` is the album's own. */
struct album_slot {
    struct image *image; /* or NULL */
    bool failed;
    bool next_wanted; /* someone has looked since the last picture */
    nanos watched_until, requested_until;
    enum album_rank rank;
    TAILQ_ENTRY(album_slot) entry;
};

struct album;

struct album *album_new(struct loop *loop);

/* Every slot must have been cleared. */
void album_free(struct album *album);

void album_set_budget(struct album *album, uint64_t bytes, nanos now);

/* Retains `image`, in place of the slot's last one. `failed`: it gave readings that are not good.
 * `requested`: whoever asked for it gets a little time to fetch it. */
void album_put(struct album *album, struct album_slot *slot, struct image *image, bool failed,
               bool requested, nanos now);

/* Someone looks. Its pictures then rank highest for a while, and its next one in any case. */
void album_look(struct album *album, struct album_slot *slot, nanos now);

void album_clear(struct album *album, struct album_slot *slot);
