#include <stdlib.h>
#include <string.h>

#include "cli/pin/pin.h"
#include "gateway/config/source.h"
#include "proto/bytes.h"

#define NO_NUMBER UINT32_MAX

struct slot {
    const char *meaning;    /* in the record; NULL if the number has never been used */
    struct slot *next_same; /* the next with the same meaning, which has moved at some time */
    bool taken;
};

struct number_pool {
    struct slot *slots; /* by number */
    uint32_t limit;
    uint32_t next_new; /* above all that are known or taken, until those run out */
    struct name_index by_meaning;
};

static bool is_free(const struct number_pool *pool, uint32_t number)
{
    return number < pool->limit && !pool->slots[number].meaning && !pool->slots[number].taken;
}

static void assign(struct number_pool *pool, struct pin_item *item, uint32_t number)
{
    item->number = number;
    pool->slots[number].taken = true;
    pool->next_new = MAX(pool->next_new, number + 1);
}

static void read_record(struct number_pool *pool, enum number_kind kind,
                        const struct numbering *record)
{
    for (uint32_t number = 0; number < pool->limit; number++) {
        struct slot *slot = &pool->slots[number];
        slot->meaning = numbering_meaning(record, kind, number);
        if (!slot->meaning)
            continue;
        pool->next_new = number + 1;
        struct slot *first = name_index_add(&pool->by_meaning, slot->meaning, slot);
        if (first) {
            slot->next_same = first->next_same;
            first->next_same = slot;
        }
    }
}

/* Of the numbers that it has had, the nearest to the one in the file. */
static uint32_t known_number(const struct number_pool *pool, const struct pin_item *item)
{
    uint32_t best = NO_NUMBER;
    for (const struct slot *slot = name_index_find(&pool->by_meaning, item->meaning); slot;
         slot = slot->next_same) {
        uint32_t number = (uint32_t)(slot - pool->slots);
        if (llabs((long long)number - item->in_file) < llabs((long long)best - item->in_file))
            best = number;
    }
    return item->parent_is_new ? NO_NUMBER : best;
}

static bool assign_new_number(struct number_pool *pool, struct pin_item *item)
{
    uint32_t number = pool->next_new < pool->limit ? pool->next_new : 0;
    while (number < pool->limit && !is_free(pool, number))
        number++;
    if (number < pool->limit)
        assign(pool, item, number);
    return number < pool->limit;
}

bool pin_assign_numbers(struct pin_item *items, size_t count, enum number_kind kind,
                        const struct numbering *record, uint32_t first_new)
{
    struct number_pool pool = {.limit = number_limit(kind),
                               .slots = xcalloc(number_limit(kind), sizeof(struct slot))};
    struct pin_item *end = items + count;
    bool shifted = false; /* then the numbers that the file gives to new ones mean nothing */
    read_record(&pool, kind, record);
    pool.next_new = MAX(pool.next_new, first_new);
    for (struct pin_item *item = items; item < end; item++) {
        uint32_t known = known_number(&pool, item);
        item->known = known != NO_NUMBER;
        item->number = NO_NUMBER;
        if (item->is_explicit && is_free(&pool, item->in_file))
            assign(&pool, item, item->in_file);
        else if (item->known)
            assign(&pool, item, known);
        shifted |= item->known && item->number != item->in_file;
    }
    for (struct pin_item *item = items; item < end && !shifted; item++)
        if (item->number == NO_NUMBER && is_free(&pool, item->in_file))
            assign(&pool, item, item->in_file);
    bool enough = true;
    for (struct pin_item *item = items; item < end && enough; item++)
        enough = item->number != NO_NUMBER || assign_new_number(&pool, item);
    name_index_free(&pool.by_meaning);
    free(pool.slots);
    return enough;
}
