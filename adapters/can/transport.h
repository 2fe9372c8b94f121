/* A CAN bus, whatever carries it. */
#pragma once

#include <stddef.h>

#include "gateway/base/clock.h"
#include "proto/can_message.h"

/* Hosts take the next frame for the reply, so one that is later than this would be taken for the
 * answer to another request. */
#define REPLY_TIME (250 * MILLISECOND)

/* For a bus that has no bit rate of its own, and is given none. */
enum { ASSUMED_BITRATE = 1000000 };

enum lane { LANE_URGENT, LANE_ROUTINE, LANE_COUNT };

/* Neither is called from inside a call to the transport. */
struct transport_owner {
    void (*received)(void *context, const struct can_message *message, nanos arrival);
    /* An offer that was declined may now succeed. May be NULL. */
    void (*ready)(void *context);
    void *context;
};

/* The first member of each implementation. */
struct transport {
    const struct transport_ops *ops;
    const char *name;
    uint32_t bitrate;
};

struct transport_ops {
    /* Sends the frame by `deadline`, or drops and counts it. */
    void (*send)(struct transport *transport, const struct can_message *message, enum lane lane,
                 nanos deadline);
    /* Sends the frame now if nothing else waits; otherwise returns false and keeps nothing. */
    bool (*offer)(struct transport *transport, const struct can_message *message);
    /* Appends a few words to `text`. Returns false if the bus has a fault. */
    bool (*health)(const struct transport *transport, char *text, size_t size);
    void (*close)(struct transport *transport);
};
