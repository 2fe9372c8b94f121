/* The interface to a CAN bus, which socketcan_bus.c and socketcand_server.c implement. */
#pragma once

#include <stddef.h>

#include "gateway/base/clock.h"
#include "proto/can_message.h"

/* Hosts take the next frame for the reply, so one that is later than this would be taken for the
 * answer to another request. */
#define CAN_REPLY_TIME (250 * MILLISECOND)

/* For a bus that has no bit rate of its own, and is given none. */
enum { CAN_ASSUMED_BITRATE = 1000000 };

/* The most bit times that the frame can take. An extended id adds 20 bits, and 5 stuff bits. */
static inline unsigned can_frame_bits(const struct can_message *message)
{
    return can_standard_frame_bits(message->length) + (message->extended ? 25 : 0);
}

enum can_priority { CAN_PRIORITY_REPLY, CAN_PRIORITY_DATA, CAN_PRIORITY_COUNT };

/* Neither is called from inside a call to the transport. */
struct can_transport_callbacks {
    void (*received)(void *context, const struct can_message *message, nanos arrival);
    /* A try_send that was declined may now succeed. May be NULL. */
    void (*ready)(void *context);
    void *context;
};

/* The first member of each implementation. */
struct can_transport {
    const struct can_transport_ops *ops;
    const char *name;
    uint32_t bitrate;
};

struct can_transport_ops {
    /* Sends the frame by `deadline`, or drops and counts it. */
    void (*send)(struct can_transport *transport, const struct can_message *message,
                 enum can_priority priority, nanos deadline);
    /* Sends the frame now if nothing else waits; otherwise returns false and keeps nothing. */
    bool (*try_send)(struct can_transport *transport, const struct can_message *message);
    /* Appends a few words to `text`. Returns false if the bus has a fault. */
    bool (*health)(const struct can_transport *transport, char *text, size_t size);
    void (*close)(struct can_transport *transport);
};
