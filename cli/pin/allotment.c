#include "cli/pin/allotment.h"

#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

#define NO_NUMBER UINT32_MAX

struct slot {
    const char *meaning;   /* in the record; NULL if the number has never been used */
    struct slot *namesake; /* the next with the same meaning, which has moved at some time */
    bool taken;
};

struct allotment {
    struct slot *slots; /* by number */
    uint32_t limit;
    uint32_t next_new; /* above all that are known or taken, until those run out */
    struct name_index by_meaning;
};

static bool is_free(const struct allotment *allotment, uint32_t number)
{
    return number < allotment->limit && !allotment->slots[number].meaning &&
           !allotment->slots[number].taken;
}

static void give(struct allotment *allotment, struct claim *claim, uint32_t number)
{
    claim->number = number;
    allotment->slots[number].taken = true;
    allotment->next_new = MAX(allotment->next_new, number + 1);
}

static void read_record(struct allotment *allotment, enum number_kind kind,
                        const struct numbering *record)
{
    for (uint32_t number = 0; number < allotment->limit; number++) {
        struct slot *slot = &allotment->slots[number];
        slot->meaning = numbering_meaning(record, kind, number);
        if (!slot->meaning)
            continue;
        allotment->next_new = number + 1;
        struct slot *first = name_index_add(&allotment->by_meaning, slot->meaning, slot);
        if (first) {
            slot->namesake = first->namesake;
            first->namesake = slot;
        }
    }
}

/* Of the numbers that it has had, the nearest to its wish. */
static uint32_t known_number(const struct allotment *allotment, const struct claim *claim)
{
    uint32_t best = NO_NUMBER;
    for (const struct slot *slot = name_index_find(&allotment->by_meaning, claim->meaning); slot;
         slot = slot->namesake) {
        uint32_t number = (uint32_t)(slot - allotment->slots);
        if (llabs((long long)number - claim->wish) < llabs((long long)best - claim->wish))
            best = number;
    }
    return claim->is_other ? NO_NUMBER : best;
}

static bool give_new_number(struct allotment *allotment, struct claim *claim)
{
    uint32_t number = allotment->next_new < allotment->limit ? allotment->next_new : 0;
    while (number < allotment->limit && !is_free(allotment, number))
        number++;
    if (number < allotment->limit)
        give(allotment, claim, number);
    return number < allotment->limit;
}

bool allot_numbers(struct claim *claims, size_t count, enum number_kind kind,
                   const struct numbering *record)
{
    struct allotment allotment = {.limit = number_limit(kind),
                                  .slots = xcalloc(number_limit(kind), sizeof(struct slot))};
    struct claim *end = claims + count;
    bool shifted = false; /* then the numbers that the file gives to new ones mean nothing */
    read_record(&allotment, kind, record);
    for (struct claim *claim = claims; claim < end; claim++) {
        uint32_t known = known_number(&allotment, claim);
        claim->known = known != NO_NUMBER;
        claim->number = NO_NUMBER;
        if (claim->deliberate && is_free(&allotment, claim->wish))
            give(&allotment, claim, claim->wish);
        else if (claim->known)
            give(&allotment, claim, known);
        shifted |= claim->known && claim->number != claim->wish;
    }
    for (struct claim *claim = claims; claim < end && !shifted; claim++)
        if (claim->number == NO_NUMBER && is_free(&allotment, claim->wish))
            give(&allotment, claim, claim->wish);
    bool enough = true;
    for (struct claim *claim = claims; claim < end && enough; claim++)
        enough = claim->number != NO_NUMBER || give_new_number(&allotment, claim);
    name_index_free(&allotment.by_meaning);
    free(allotment.slots);
    return enough;
}
