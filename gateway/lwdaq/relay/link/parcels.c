#include "gateway/lwdaq/relay/link/parcels.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"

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
    STAILQ_INSERT_TAIL(&parcels->closed, parcel, entry);
    parcels->open = NULL;
    if (!parcels->unsent)
        parcels->unsent = parcel;
    return parcel;
}

void parcels_begin_timed(struct parcels *parcels, nanos allowed)
{
    open_parcel(parcels)->allowed = allowed;
}

const struct parcel *parcels_release(struct parcels *parcels, nanos now)
{
    struct parcel *parcel = parcels->unsent;
    if (!parcel || parcels->unanswered + parcel->size > MAX_UNANSWERED ||
        (parcel->allowed && parcels->unanswered))
        return NULL;
    parcels->unsent = STAILQ_NEXT(parcel, entry);
    parcels->unanswered += parcel->size;
    parcel->sent_at = now;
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
