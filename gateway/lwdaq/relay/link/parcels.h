/* The requests on their way to a relay. No I/O.
 *
 * A parcel is some requests that get no reply, and then one that does. A reply shows that the
 * relay has taken its whole parcel, so parcels are let out only as fast as replies make room in the
 * relay's small input buffer. */
#pragma once

#include "gateway/base/clock.h"
#include "gateway/base/queue.h"
#include "proto/lwdaq.h"

enum {
    MAX_UNANSWERED = 1024, /* bytes; all that a relay can take in while it waits for a job */
    PARCEL_SIZE = MAX_UNANSWERED / 3,
};

enum parcel_kind {
    PARCEL_DATA,
    PARCEL_LOGIN,
    PARCEL_GREETING,
    /* The rest end with a version_read, whose answer is known. */
    PARCEL_RECEIPT,
    PARCEL_TIMED_END,
    PARCEL_BATCH_END,
};

struct parcel {
    STAILQ_ENTRY(parcel) entry;
    enum parcel_kind kind;
    uint8_t requests[PARCEL_SIZE];
    size_t size;
    nanos allowed; /* for the timed part that it begins; otherwise 0 */
    nanos sent_at;

    struct lwdaq_reply reply;
    uint8_t small[4]; /* the reply's content, if no one else wants it */
    nanos *stamp;     /* gets the time of the reply */
    nanos expected;   /* of the batch that it ends */
    bool *late;       /* of a timed part */
    void *tag;        /* of a batch */
};

struct parcels {
    STAILQ_HEAD(, parcel) closed; /* the oldest first */
    struct parcel *unsent;        /* the first of those that has not gone */
    struct parcel *open;          /* still being filled */
    size_t unanswered;            /* bytes that have gone */
};

void parcels_init(struct parcels *parcels);
void parcels_clear(struct parcels *parcels);

/* True if the open parcel must be closed before it takes another request without a reply. */
bool parcels_are_full(const struct parcels *parcels);

/* Returns the size of the request. */
size_t parcels_add(struct parcels *parcels, const struct lwdaq_request *request);

/* Closes the open parcel, whose last request must be one with a reply. */
struct parcel *parcels_close(struct parcels *parcels, enum parcel_kind kind);

/* The next parcel begins a timed part. It waits until the relay has answered all that went before,
 * so that the part begins when it is sent. */
void parcels_begin_timed(struct parcels *parcels, nanos allowed);

/* The next parcel that may go now, or NULL. */
const struct parcel *parcels_release(struct parcels *parcels, nanos now);

/* The parcel that the next reply is for, or NULL. */
struct parcel *parcels_awaited(const struct parcels *parcels);

/* Takes that parcel out, for the caller to free. */
void parcels_answered(struct parcels *parcels);

const struct parcel *parcels_first_of(const struct parcels *parcels, enum parcel_kind kind);
