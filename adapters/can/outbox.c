#include "adapters/can/outbox.h"

bool outbox_add(struct outbox *outbox, const struct can_message *message, enum lane lane,
                nanos deadline)
{
    struct outbox_lane *queue = &outbox->lanes[lane];
    if (queue->count == OUTBOX_LANE_SIZE)
        return false;
    queue->items[(queue->first + queue->count++) % OUTBOX_LANE_SIZE] =
        (struct outbox_item){*message, deadline};
    return true;
}

static enum lane lane_in_turn(const struct outbox *outbox)
{
    return outbox->lanes[LANE_URGENT].count ? LANE_URGENT : LANE_ROUTINE;
}

const struct outbox_item *outbox_next(const struct outbox *outbox)
{
    const struct outbox_lane *queue = &outbox->lanes[lane_in_turn(outbox)];
    return queue->count ? &queue->items[queue->first] : NULL;
}

void outbox_remove(struct outbox *outbox)
{
    struct outbox_lane *queue = &outbox->lanes[lane_in_turn(outbox)];
    queue->first = (queue->first + 1) % OUTBOX_LANE_SIZE;
    queue->count--;
}

size_t outbox_clear(struct outbox *outbox)
{
    size_t count = 0;
    for (; outbox_next(outbox); count++)
        outbox_remove(outbox);
    return count;
}
