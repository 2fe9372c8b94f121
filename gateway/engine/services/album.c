#include "gateway/engine/services/album.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"

#define WATCH_TIME (600 * SECOND)
#define TIME_TO_FETCH (10 * SECOND)

struct album_counts {
    uint64_t dropped;
};

static const struct counter counters[] = {
    COUNTER(struct album_counts, dropped, "Latest pictures given up to stay within image_memory"),
    {0},
};

struct album {
    uint64_t budget, spent;
    TAILQ_HEAD(, album_slot) ranks[ALBUM_RANKS]; /* the oldest first */
    struct album_counts counts;
    struct counter_set counter_set;
};

struct album *album_new(struct loop *loop)
{
    struct album *album = NEW(struct album);
    for (enum album_rank rank = 0; rank < ALBUM_RANKS; rank++)
        TAILQ_INIT(&album->ranks[rank]);
    counters_add(&loop->counters, &album->counter_set, "pictures", "", counters, &album->counts);
    return album;
}

void album_free(struct album *album)
{
    counters_remove(&album->counter_set);
    free(album);
}

void album_clear(struct album *album, struct album_slot *slot)
{
    if (!slot->image)
        return;
    TAILQ_REMOVE(&album->ranks[slot->rank], slot, entry);
    album->spent -= image_memory(slot->image);
    image_release(slot->image);
    slot->image = NULL;
}

static void file_by_rank(struct album *album, struct album_slot *slot, nanos now)
{
    slot->rank = now < slot->watched_until     ? ALBUM_WATCHED
                 : now < slot->requested_until ? ALBUM_REQUESTED
                 : slot->failed                ? ALBUM_FAILED
                                               : ALBUM_PLAIN;
    TAILQ_INSERT_TAIL(&album->ranks[slot->rank], slot, entry);
}

static void rank_again(struct album *album, struct album_slot *slot, nanos now)
{
    TAILQ_REMOVE(&album->ranks[slot->rank], slot, entry);
    file_by_rank(album, slot, now);
}

static void keep_to_budget(struct album *album, nanos now)
{
    struct album_slot *slot;
    while ((slot = TAILQ_FIRST(&album->ranks[ALBUM_WATCHED])) && slot->watched_until <= now)
        rank_again(album, slot, now);
    while ((slot = TAILQ_FIRST(&album->ranks[ALBUM_REQUESTED])) && slot->requested_until <= now)
        rank_again(album, slot, now);
    for (enum album_rank rank = 0; rank < ALBUM_RANKS; rank++) {
        while (album->spent > album->budget && (slot = TAILQ_FIRST(&album->ranks[rank]))) {
            album_clear(album, slot);
            album->counts.dropped++;
        }
    }
}

void album_set_budget(struct album *album, uint64_t bytes, nanos now)
{
    album->budget = bytes;
    keep_to_budget(album, now);
}

void album_put(struct album *album, struct album_slot *slot, struct image *image, bool failed,
               bool requested, nanos now)
{
    album_clear(album, slot);
    slot->image = image_retain(image);
    slot->failed = failed;
    slot->requested_until = requested ? now + TIME_TO_FETCH : 0;
    if (slot->next_wanted)
        slot->watched_until = now + WATCH_TIME;
    slot->next_wanted = false;
    album->spent += image_memory(image);
    file_by_rank(album, slot, now);
    keep_to_budget(album, now);
}

void album_look(struct album *album, struct album_slot *slot, nanos now)
{
    slot->next_wanted = true;
    slot->watched_until = now + WATCH_TIME;
    if (slot->image)
        rank_again(album, slot, now);
}
