#include "gateway/channels/feed.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "proto/bytes.h"

enum { FAIR_TURN = 4, ALL_EVENTS = 2 * FEED_REPEAT - 1, END = UINT16_MAX };
static_assert((int)MAX_CHANNELS <= END, "a link holds a channel's number");

/* By urgency. RESTING is in the order taken, and has only channels that exist. */
enum queue_name { URGENT, ROUTINE, RESTING, QUEUE_COUNT, UNQUEUED = QUEUE_COUNT };

struct item {
    uint16_t previous, next;
    unsigned queue : 2, wants : 6, pending : 8; /* packed, as each feed has one for each channel */
    uint8_t status_taken, status_seen;
};

/* What only FEED_VALUE and `refresh` need. Other feeds never write it, so it costs them no memory.
 */
struct memory {
    double value; /* from which the deadband is measured */
    double deadband;
    nanos taken;
};

struct queue {
    uint16_t first, last;
};

struct feed {
    struct table_listener listener;
    struct channel_table *table;
    struct feed_options options;
    struct item *items;      /* by channel number */
    struct memory *memories; /* likewise */
    uint32_t item_count;
    struct queue queues[QUEUE_COUNT];
    unsigned turn;
    bool has_news; /* since the subscriber was last woken */
    uint64_t *superseded;
};

static void unqueue(struct feed *feed, struct item *item)
{
    if (item->queue == UNQUEUED)
        return;
    struct queue *queue = &feed->queues[item->queue];
    *(item->previous == END ? &queue->first : &feed->items[item->previous].next) = item->next;
    *(item->next == END ? &queue->last : &feed->items[item->next].previous) = item->previous;
    item->queue = UNQUEUED;
}

static void move_to(struct feed *feed, uint32_t number, enum queue_name name)
{
    struct item *item = &feed->items[number];
    struct queue *queue = &feed->queues[name];
    unqueue(feed, item);
    item->queue = name & 3;
    item->previous = queue->last;
    item->next = END;
    *(queue->last == END ? &queue->first : &feed->items[queue->last].next) = (uint16_t)number;
    queue->last = (uint16_t)number;
}

static void add_pending(struct feed *feed, uint32_t number, unsigned events)
{
    struct item *item = &feed->items[number];
    enum queue_name name = events & (FEED_STATUS | FEED_SETTINGS) ? URGENT : ROUTINE;
    item->pending = (item->pending | events) & ALL_EVENTS;
    if (name < item->queue)
        move_to(feed, number, name);
}

/* From here on the subscriber knows the channel as it is. */
static void rest(struct feed *feed, uint32_t number, const struct channel *channel)
{
    struct item *item = &feed->items[number];
    /* A reading within the deadband leaves the value alone, so that a slow drift adds up. */
    if (item->wants & FEED_VALUE && item->pending != FEED_READING)
        feed->memories[number].value = channel->value;
    item->status_taken = item->status_seen = channel->status;
    item->pending = 0;
    if (!feed->options.refresh || !item->wants || !channel->config) {
        unqueue(feed, item);
        return;
    }
    feed->memories[number].taken = clock_now();
    move_to(feed, number, RESTING);
}

/* New items are of numbers that have been unused so far. */
static void make_room(struct feed *feed, uint32_t count)
{
    if (count <= feed->item_count)
        return;
    count = MAX(count, channels_span(feed->table));
    feed->items = xrealloc(feed->items, count, sizeof *feed->items);
    feed->memories = xrealloc(feed->memories, count, sizeof *feed->memories);
    for (; feed->item_count < count; feed->item_count++) {
        feed->items[feed->item_count] = (struct item){.queue = UNQUEUED,
                                                      .wants = feed->options.wants & ALL_EVENTS,
                                                      .status_taken = STATUS_UNUSED,
                                                      .status_seen = STATUS_UNUSED};
        if (feed->options.wants & FEED_VALUE)
            feed->memories[feed->item_count] =
                (struct memory){.value = NAN, .deadband = feed->options.deadband};
    }
}

static bool has_moved(const struct memory *memory, const struct channel *channel)
{
    double deadband =
        fmax(memory->deadband, channel->config ? channel->config->limits->deadband : 0);
    return !isnan(channel->value) != !isnan(memory->value) ||
           fabs(channel->value - memory->value) > deadband;
}

static void on_updated(struct table_listener *listener, uint32_t number, enum update update)
{
    struct feed *feed = CONTAINER_OF(listener, struct feed, listener);
    make_room(feed, number + 1);
    struct item *item = &feed->items[number];
    const struct channel *channel = channels_get(feed->table, number);
    bool has_new_status = channel->status != item->status_seen;
    bool has_new_value = item->wants & FEED_VALUE && has_moved(&feed->memories[number], channel);
    unsigned events = (update == UPDATE_READING || update == UPDATE_RECOMPUTED ? FEED_READING : 0) |
                      (update == UPDATE_SETTINGS ? FEED_SETTINGS : 0) |
                      (has_new_value ? FEED_VALUE : 0) | (has_new_status ? FEED_STATUS : 0);
    item->status_seen = channel->status;
    if (!(events & item->wants))
        return;
    if (feed->superseded && item->pending)
        ++*feed->superseded;
    add_pending(feed, number, events & item->wants);
    feed->has_news = true;
}

static void on_wake(struct table_listener *listener)
{
    struct feed *feed = CONTAINER_OF(listener, struct feed, listener);
    bool has_news = feed->has_news;
    feed->has_news = false;
    if (has_news && feed->options.wake)
        feed->options.wake(feed->options.context);
}

struct feed *feed_new(struct channel_table *table, const struct feed_options *options)
{
    struct feed *feed = NEW(struct feed);
    *feed = (struct feed){
        .listener = {.updated = on_updated, .wake = on_wake}, .table = table, .options = *options};
    for (size_t i = 0; i < QUEUE_COUNT; i++)
        feed->queues[i] = (struct queue){END, END};
    make_room(feed, channels_span(table));
    for (uint32_t number = 0; number < feed->item_count; number++)
        rest(feed, number, channels_get(table, number));
    channels_listen(table, &feed->listener);
    return feed;
}

void feed_free(struct feed *feed)
{
    if (!feed)
        return;
    channels_unlisten(feed->table, &feed->listener);
    free(feed->items);
    free(feed->memories);
    free(feed);
}

void feed_follow(struct feed *feed, uint32_t number, unsigned wants, double deadband)
{
    assert(number < MAX_CHANNELS);
    make_room(feed, number + 1);
    struct item *item = &feed->items[number];
    const struct channel *channel = channels_get(feed->table, number);
    bool goes_on = item->wants && wants;
    if (wants & ~item->wants & FEED_VALUE)
        feed->memories[number].value = channel->value;
    if (wants & FEED_VALUE)
        feed->memories[number].deadband = deadband;
    item->wants = wants & ALL_EVENTS;
    if (!goes_on)
        rest(feed, number, channel);
}

void feed_repeat(struct feed *feed)
{
    for (uint32_t number = 0; number < feed->item_count; number++)
        if (feed->items[number].wants && channels_get(feed->table, number)->config)
            add_pending(feed, number, FEED_REPEAT);
}

nanos feed_next_refresh(const struct feed *feed)
{
    uint16_t oldest = feed->queues[RESTING].first;
    return oldest == END ? NEVER : feed->memories[oldest].taken + feed->options.refresh;
}

bool feed_peek(struct feed *feed, struct feed_change *change)
{
    nanos now = clock_now();
    channels_expire(feed->table, now);
    while (feed_next_refresh(feed) <= now)
        add_pending(feed, feed->queues[RESTING].first, FEED_REPEAT);
    uint16_t urgent = feed->queues[URGENT].first, routine = feed->queues[ROUTINE].first;
    bool fair = feed->turn % FAIR_TURN == FAIR_TURN - 1;
    uint16_t number = urgent == END || (fair && routine != END) ? routine : urgent;
    if (number == END)
        return false;
    *change = (struct feed_change){.number = number,
                                   .what = feed->items[number].pending,
                                   .channel = channels_get(feed->table, number),
                                   .status_before = feed->items[number].status_taken};
    return true;
}

void feed_take(struct feed *feed, const struct feed_change *change)
{
    feed->turn++;
    rest(feed, change->number, change->channel);
}

bool feed_next(struct feed *feed, struct feed_change *change)
{
    bool any = feed_peek(feed, change);
    if (any)
        feed_take(feed, change);
    return any;
}

void feed_count_superseded(struct feed *feed, uint64_t *counter)
{
    feed->superseded = counter;
}
