/* Frames that wait for a bus, each until its deadline. A zeroed outbox is empty. */
#pragma once

#include "adapters/can/transport.h"

enum { OUTBOX_LANE_SIZE = 512 };

struct outbox {
    struct outbox_lane {
        struct outbox_item {
            struct can_message message;
            nanos deadline;
        } items[OUTBOX_LANE_SIZE];
        size_t first, count;
    } lanes[LANE_COUNT];
};

/* False if the lane is full. */
bool outbox_add(struct outbox *outbox, const struct can_message *message, enum lane lane,
                nanos deadline);

/* The frame whose turn it is, or NULL; outbox_remove takes it out. */
const struct outbox_item *outbox_next(const struct outbox *outbox);
void outbox_remove(struct outbox *outbox);

/* Returns how many frames it held. */
size_t outbox_clear(struct outbox *outbox);
