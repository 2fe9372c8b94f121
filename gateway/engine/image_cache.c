#include "gateway/engine/image_cache.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"

#define WATCH_TIME (600 * SECOND)
#define TIME_TO_FETCH (10 * SECOND)

struct image_cache_counts {
    uint64_t dropped;
};

static const struct counter counters[] = {
    COUNTER(struct image_cache_counts, dropped,
            "Latest pictures given up to stay within image_memory"),
    {0},
};

struct image_cache {
    uint64_t budget, spent;
    TAILQ_HEAD(, cached_image) ranks[IMAGE_RANKS]; /* the oldest first */
    struct image_cache_counts counts;
    struct counter_set counter_set;
};

struct image_cache *image_cache_new(struct loop *loop)
{
    struct image_cache *cache = NEW(struct image_cache);
    for (enum image_rank rank = 0; rank < IMAGE_RANKS; rank++)
        TAILQ_INIT(&cache->ranks[rank]);
    counters_add(&loop->counters, &cache->counter_set, "pictures", "", counters, &cache->counts);
    return cache;
}

void image_cache_free(struct image_cache *cache)
{
    counters_remove(&cache->counter_set);
    free(cache);
}

void image_cache_clear(struct image_cache *cache, struct cached_image *slot)
{
    if (!slot->image)
        return;
    TAILQ_REMOVE(&cache->ranks[slot->rank], slot, entry);
    cache->spent -= image_memory(slot->image);
    image_release(slot->image);
    slot->image = NULL;
}

static void insert_by_rank(struct image_cache *cache, struct cached_image *slot, nanos now)
{
    slot->rank = now < slot->watched_until     ? IMAGE_WATCHED
                 : now < slot->requested_until ? IMAGE_REQUESTED
                 : slot->failed                ? IMAGE_FAILED
                                               : IMAGE_PLAIN;
    TAILQ_INSERT_TAIL(&cache->ranks[slot->rank], slot, entry);
}

static void rank_again(struct image_cache *cache, struct cached_image *slot, nanos now)
{
    TAILQ_REMOVE(&cache->ranks[slot->rank], slot, entry);
    insert_by_rank(cache, slot, now);
}

static void keep_to_budget(struct image_cache *cache, nanos now)
{
    struct cached_image *slot;
    while ((slot = TAILQ_FIRST(&cache->ranks[IMAGE_WATCHED])) && slot->watched_until <= now)
        rank_again(cache, slot, now);
    while ((slot = TAILQ_FIRST(&cache->ranks[IMAGE_REQUESTED])) && slot->requested_until <= now)
        rank_again(cache, slot, now);
    for (enum image_rank rank = 0; rank < IMAGE_RANKS; rank++) {
        while (cache->spent > cache->budget && (slot = TAILQ_FIRST(&cache->ranks[rank]))) {
            image_cache_clear(cache, slot);
            cache->counts.dropped++;
        }
    }
}

void image_cache_set_budget(struct image_cache *cache, uint64_t bytes, nanos now)
{
    cache->budget = bytes;
    keep_to_budget(cache, now);
}

void image_cache_put(struct image_cache *cache, struct cached_image *slot, struct image *image,
                     bool failed, bool requested, nanos now)
{
    image_cache_clear(cache, slot);
    slot->image = image_retain(image);
    slot->failed = failed;
    slot->requested_until = requested ? now + TIME_TO_FETCH : 0;
    if (slot->next_wanted)
        slot->watched_until = now + WATCH_TIME;
    slot->next_wanted = false;
    cache->spent += image_memory(image);
    insert_by_rank(cache, slot, now);
    keep_to_budget(cache, now);
}

void image_cache_look(struct image_cache *cache, struct cached_image *slot, nanos now)
{
    slot->next_wanted = true;
    slot->watched_until = now + WATCH_TIME;
    if (slot->image)
        rank_again(cache, slot, now);
}
