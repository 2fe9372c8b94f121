/* The latest picture of each camera, as far as a budget of bytes allows. When it is spent, the
 * oldest picture of the lowest rank goes. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/base/loop.h"
#include "gateway/base/queue.h"

enum image_rank { IMAGE_PLAIN, IMAGE_FAILED, IMAGE_REQUESTED, IMAGE_WATCHED, IMAGE_RANKS };

/* Storage in a camera; zeroed, it is empty. All but `image` is the cache's own. */
struct cached_image {
    struct image *image; /* or NULL */
    bool failed;
    bool next_wanted; /* someone has looked since the last picture */
    nanos watched_until, requested_until;
    enum image_rank rank;
    TAILQ_ENTRY(cached_image) entry;
};

struct image_cache;

struct image_cache *image_cache_new(struct loop *loop);

/* Every slot must have been cleared. */
void image_cache_free(struct image_cache *cache);

void image_cache_set_budget(struct image_cache *cache, uint64_t bytes, nanos now);

/* Retains `image`, in place of the slot's last one. `failed`: it gave readings that are not good.
 * `requested`: whoever asked for it gets a little time to fetch it. */
void image_cache_put(struct image_cache *cache, struct cached_image *slot, struct image *image,
                     bool failed, bool requested, nanos now);

/* Someone looks. Its pictures then rank highest for a while, and its next one in any case. */
void image_cache_look(struct image_cache *cache, struct cached_image *slot, nanos now);

void image_cache_clear(struct image_cache *cache, struct cached_image *slot);
