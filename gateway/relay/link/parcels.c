#include "gateway/relay/link/parcels.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

/* A write and then the longest request that has a reply. */
enum { LAST_REQUESTS = 2 * LWDAQ_OVERHEAD + 5 + 8 };

void parcels_init(struct parcels *parcels)
{
    *parcels = (struct parcels){0};
    STAILQ_INIT(&parcels->closed);
}

void parcels_clear(struct parcels *parcels)
{
    for (struct parcel *parcel = STAILQ_FIRST(&parcels->closed), *next; parcel; parcel = next) {
        next = STAILQ_NEXT(parcel, entry);
        free(parcel);
    }
    free(parcels->open);
    parcels_init(parcels);
}

static struct parcel *open_parcel(struct parcels *parcels)
{
    if (!parcels->open)
        parcels->open = NEW(struct parcel);
    return parcels->open;
}

bool parcels_are_full(const struct parcels *parcels)
{
    return parcels->open && parcels->open->size + LAST_REQUESTS > PARCEL_SIZE;
}

size_t parcels_add(struct parcels *parcels, const struct lwdaq_request *request)
{
    struct parcel *parcel = open_parcel(parcels);
    uint8_t frame[LWDAQ_MAX_REQUEST];
    size_t size = lwdaq_encode(request, frame);
    assert(parcel->size + size <= PARCEL_SIZE);
    memcpy(parcel->requests + parcel->size, frame, size);
    parcel->size += size;
    return size;
}

struct parcel *parcels_close(struct parcels *parcels, enum parcel_kind kind)
{
    struct parcel *parcel = parcels->open;
    parcel->kind = kind;
    parcel->room_needed = MAX(parcel->room_needed, parcel->size);
    STAILQ_INSERT_TAIL(&parcels->closed, parcel, entry);
    parcels->open = NULL;
    if (!parcels->unsent)
        parcels->unsent = parcel;
    return parcel;
}

void parcels_begin_timed(struct parcels *parcels)
{
    parcels->timed_first = open_parcel(parcels);
    parcels->timed_first->room_needed = MOST_UNANSWERED + 1;
    parcels->timed_first->begins_timed = true;
}

void parcels_end_timed(struct parcels *parcels)
{
    struct parcel *first = parcels->timed_first;
    if (!first)
        return;
    first->room_needed = 0;
    for (const struct parcel *parcel = first; parcel; parcel = STAILQ_NEXT(parcel, entry))
        first->room_needed += parcel->size;
    parcels->timed_first = NULL;
}

const struct parcel *parcels_release(struct parcels *parcels, nanos now)
{
    struct parcel *parcel = parcels->unsent;
    if (!parcel ||
        (parcels->unanswered && parcels->unanswered + parcel->room_needed > MOST_UNANSWERED))
        return NULL;
    parcels->unsent = STAILQ_NEXT(parcel, entry);
    parcels->unanswered += parcel->size;
    parcel->sent_at = now;
    if (parcel == parcels->timed_first)
        parcels->timed_first = NULL;
    if (parcel->begins_timed)
        parcels->timed_sent_at = now;
    if (parcel->kind == PARCEL_TIMED_END && now - parcels->timed_sent_at > parcel->time)
        *parcel->late = true;
    return parcel;
}

struct parcel *parcels_awaited(const struct parcels *parcels)
{
    struct parcel *first = STAILQ_FIRST(&parcels->closed);
    return first == parcels->unsent ? NULL : first;
}

void parcels_answered(struct parcels *parcels)
{
    parcels->unanswered -= STAILQ_FIRST(&parcels->closed)->size;
    STAILQ_REMOVE_HEAD(&parcels->closed, entry);
}

const struct parcel *parcels_first_of(const struct parcels *parcels, enum parcel_kind kind)
{
    const struct parcel *parcel = STAILQ_FIRST(&parcels->closed);
    while (parcel && parcel->kind != kind)
        parcel = STAILQ_NEXT(parcel, entry);
    return parcel;
}
