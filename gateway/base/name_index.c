#include "gateway/base/name_index.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/names.h"

struct name_slot {
    const char *name;
    void *object;
};

static struct name_slot *slot_for(const struct name_index *index, const char *name)
{
    size_t at = (size_t)(hash_text(HASH_START, name) >> 20);
    for (;; at++) {
        struct name_slot *slot = &index->slots[at & (index->capacity - 1)];
        if (!slot->name || strcmp(slot->name, name) == 0)
            return slot;
    }
}

static void grow(struct name_index *index)
{
    struct name_index old = *index;
    index->capacity = old.capacity ? old.capacity * 2 : 16;
    index->slots = xcalloc(index->capacity, sizeof *index->slots);
    for (size_t i = 0; i < old.capacity; i++)
        if (old.slots[i].name)
            *slot_for(index, old.slots[i].name) = old.slots[i];
    free(old.slots);
}

void *name_index_add(struct name_index *index, const char *name, void *object)
{
    if (index->count * 4 >= index->capacity * 3)
        grow(index);
    struct name_slot *slot = slot_for(index, name);
    if (slot->name)
        return slot->object;
    *slot = (struct name_slot){name, object};
    index->count++;
    return NULL;
}

void *name_index_find(const struct name_index *index, const char *name)
{
    return index->count ? slot_for(index, name)->object : NULL;
}

void name_index_free(struct name_index *index)
{
    free(index->slots);
    *index = (struct name_index){0};
}
