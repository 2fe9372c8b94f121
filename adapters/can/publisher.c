#include "adapters/can/publisher.h"

#include <stdlib.h>

#include "adapters/can/addresses.h"
#include "proto/bytes.h"

/* Frames go in bursts of at most this much bus share, which keeps wake-ups few. */
#define BURST (10 * MILLISECOND)

/* Of every so many frames, one goes to the least pressing queue, so that none starves. */
enum { FAIR_TURN = 4 };

/* A channel is in one of the DATA queues all the time, and in ALERTS besides if it owes one. */
enum queue_name { ALERTS, NEW_STATUS, NEW_VALUE, RESTING, QUEUE_COUNT };

struct item {
    TAILQ_ENTRY(item) data_entry, alert_entry;
    nanos sent;
    uint32_t value_bits; /* as last seen */
    uint8_t status;      /* likewise */
    uint8_t queue;
    bool listed; /* false for a number with no channel */
    bool owes_alert;
};

struct publisher_counts {
    uint64_t data_frames, alerts, superseded;
};

#define PUBLISHER_COUNTER(field, text) COUNTER(struct publisher_counts, field, text)
static const struct counter counters[] = {
    PUBLISHER_COUNTER(data_frames, "DATA frames sent"),
    PUBLISHER_COUNTER(alerts, "Alerts sent"),
    PUBLISHER_COUNTER(superseded,
                      "Readings and alerts that a newer one replaced before their turn"),
    {0},
};

struct publisher {
    struct engine *engine;
    const struct can_settings *settings;
    struct transport *bus;
    const struct responder *responder;
    struct observer observer;
    struct timer *timer;

    struct item *items; /* by channel number */
    uint32_t item_count;
    TAILQ_HEAD(item_queue, item) queues[QUEUE_COUNT]; /* RESTING is in the order sent */
    bool owes_start, owes_link[MAX_DRIVERS];
    uint8_t link_states[MAX_DRIVERS]; /* as last seen */
    unsigned links_owed, next_link;

    nanos paid_until; /* when the frames sent so far will have earned their share */
    nanos held_since; /* for a reply; or NEVER */
    bool declined;    /* by the bus, which will say when it is ready */
    unsigned turn;
    struct publisher_counts counts;
    struct counter_set counter_set;
};

static void wake(struct publisher *publisher)
{
    if (!publisher->declined)
        timer_no_later_than(publisher->timer, publisher->paid_until);
}

static void move_to(struct publisher *publisher, struct item *item, enum queue_name queue)
{
    TAILQ_REMOVE(&publisher->queues[item->queue], item, data_entry);
    TAILQ_INSERT_TAIL(&publisher->queues[queue], item, data_entry);
    item->queue = (uint8_t)queue;
}

static void note_channel(struct publisher *publisher, uint16_t number)
{
    const struct can_settings *settings = publisher->settings;
    struct item *item = &publisher->items[number];
    struct hlp_reading reading = reading_of_channel(publisher->engine, number);
    bool new_status = reading.status != item->status;
    bool new_value = float_bits(reading.value) != item->value_bits;
    item->status = reading.status;
    item->value_bits = float_bits(reading.value);

    if (new_status && settings->alerts) {
        publisher->counts.superseded += item->owes_alert;
        if (!item->owes_alert)
            TAILQ_INSERT_TAIL(&publisher->queues[ALERTS], item, alert_entry);
        item->owes_alert = true;
        wake(publisher);
    }
    if (settings->publish == PUBLISH_ALL ||
        (settings->publish == PUBLISH_CHANGE && (new_status || new_value))) {
        enum queue_name queue = new_status ? NEW_STATUS : NEW_VALUE;
        publisher->counts.superseded += item->queue != RESTING;
        if (queue < item->queue)
            move_to(publisher, item, queue);
        wake(publisher);
    }
}

static void on_channels_changed(void *context, uint32_t first, uint32_t count)
{
    struct publisher *publisher = context;
    for (uint32_t number = first; number < MIN(first + count, publisher->item_count); number++)
        if (publisher->items[number].listed)
            note_channel(publisher, (uint16_t)number);
}

static void on_driver_changed(void *context, uint32_t number)
{
    struct publisher *publisher = context;
    enum driver_state state = engine_driver(publisher->engine, number).state;
    if (!publisher->settings->alerts || state == publisher->link_states[number])
        return;
    publisher->link_states[number] = (uint8_t)state;
    publisher->counts.superseded += publisher->owes_link[number];
    publisher->links_owed += !publisher->owes_link[number];
    publisher->owes_link[number] = true;
    wake(publisher);
}

static bool transmit(struct publisher *publisher, enum hlp_command command, const uint8_t *data,
                     unsigned length)
{
    struct transport *bus = publisher->bus;
    struct hlp_route route = {can_hub_node(publisher->settings), (uint8_t)command, 0};
    struct can_message message = hlp_message(route, data, length);
    publisher->declined = !bus->ops->offer(bus, &message);
    if (publisher->declined)
        return false;
    publisher->paid_until += can_standard_frame_bits(length) * SECOND * 100 /
                             ((nanos)bus->bitrate * publisher->settings->bus_share);
    publisher->counts.data_frames += command == HLP_DATA;
    publisher->counts.alerts += command == HLP_ALERT;
    publisher->turn++;
    return true;
}

static void send_link_alert(struct publisher *publisher)
{
    while (!publisher->owes_link[publisher->next_link])
        publisher->next_link = (publisher->next_link + 1) % MAX_DRIVERS;
    unsigned number = publisher->next_link;
    uint8_t data[] = {HLP_DRIVER, (uint8_t)number, publisher->link_states[number]};
    if (!transmit(publisher, HLP_ALERT, data, sizeof data))
        return;
    publisher->owes_link[number] = false;
    publisher->links_owed--;
    publisher->next_link = (number + 1) % MAX_DRIVERS;
}

static void send_first_of(struct publisher *publisher, enum queue_name queue, nanos now)
{
    struct item *item = TAILQ_FIRST(&publisher->queues[queue]);
    struct hlp_reading reading =
        reading_of_channel(publisher->engine, (uint16_t)(item - publisher->items));
    uint8_t data[CAN_MESSAGE_BYTES] = {HLP_CHANNEL, 0, 0, reading.status};
    if (queue == ALERTS) {
        put_le16(data + 1, reading.channel);
        if (transmit(publisher, HLP_ALERT, data, 4)) {
            TAILQ_REMOVE(&publisher->queues[ALERTS], item, alert_entry);
            item->owes_alert = false;
        }
        return;
    }
    hlp_put_data(data, &reading);
    if (transmit(publisher, HLP_DATA, data, sizeof data)) {
        move_to(publisher, item, RESTING);
        item->sent = now;
    }
}

/* A tenth early, which leaves time to wait for a turn. */
static nanos next_refresh(const struct publisher *publisher)
{
    const struct item *oldest = TAILQ_FIRST(&publisher->queues[RESTING]);
    nanos refresh = publisher->settings->refresh;
    if (!oldest || refresh == NEVER || publisher->settings->publish == PUBLISH_NONE)
        return NEVER;
    return oldest->sent + refresh - refresh / 10;
}

/* RESTING if no channel has anything to send. */
static enum queue_name choose_queue(const struct publisher *publisher)
{
    bool fair = publisher->turn % FAIR_TURN == FAIR_TURN - 1;
    unsigned start = fair ? NEW_STATUS + publisher->turn / FAIR_TURN % 2 : ALERTS;
    for (unsigned i = 0; i < RESTING; i++)
        if (!TAILQ_EMPTY(&publisher->queues[(start + i) % RESTING]))
            return (enum queue_name)((start + i) % RESTING);
    return RESTING;
}

/* False if there was nothing to send. */
static bool send_next(struct publisher *publisher, nanos now)
{
    static const uint8_t started[] = {HLP_STARTED, 0, 0, 0};
    enum queue_name queue = choose_queue(publisher);
    if (publisher->owes_start)
        publisher->owes_start = !transmit(publisher, HLP_ALERT, started, sizeof started);
    else if (publisher->links_owed)
        send_link_alert(publisher);
    else if (queue != RESTING)
        send_first_of(publisher, queue, now);
    else
        return false;
    return true;
}

/* A host that never stops asking may delay the rest, but not silence it. */
static bool holds_for_reply(struct publisher *publisher, nanos now)
{
    bool owes = responder_owes_reply(publisher->responder);
    publisher->held_since = owes ? MIN(publisher->held_since, now) : NEVER;
    return owes && now - publisher->held_since < REPLY_TIME;
}

static void on_timer(void *context)
{
    struct publisher *publisher = context;
    nanos now = clock_now();
    if (holds_for_reply(publisher, now)) {
        timer_at(publisher->timer, now + BURST / 2);
        return;
    }
    while (next_refresh(publisher) <= now)
        move_to(publisher, TAILQ_FIRST(&publisher->queues[RESTING]), NEW_VALUE);

    bool more = true;
    publisher->paid_until = MAX(publisher->paid_until, now - BURST);
    while (more && !publisher->declined && publisher->paid_until <= now)
        more = send_next(publisher, now);
    if (!publisher->declined)
        timer_at(publisher->timer,
                 MAX(more ? publisher->paid_until : next_refresh(publisher), now + BURST / 2));
}

/* Takes what was known of each channel from `old`, so that a reload hides no change of status.
 * A channel that is gone stays listed until the next reload, and is published as unused. */
static void list_channels(struct publisher *publisher, const struct item *old, uint32_t old_count)
{
    const struct config *config = engine_config(publisher->engine);
    const struct can_settings *settings = publisher->settings;
    for (size_t i = 0; i < QUEUE_COUNT; i++)
        TAILQ_INIT(&publisher->queues[i]);
    if (settings->publish == PUBLISH_NONE && !settings->alerts)
        return;
    publisher->item_count = MAX(config->channel_span, old_count);
    publisher->items = xcalloc(publisher->item_count + 1U, sizeof(struct item));
    for (uint32_t number = 0; number < publisher->item_count; number++) {
        struct item *item = &publisher->items[number];
        bool known =
            number < old_count && old[number].listed && old[number].status != STATUS_UNUSED;
        if (!known && !config_channel(config, number))
            continue;
        item->listed = true;
        item->queue = settings->publish == PUBLISH_NONE ? RESTING : NEW_VALUE;
        TAILQ_INSERT_TAIL(&publisher->queues[item->queue], item, data_entry);
        item->status =
            known ? old[number].status : engine_channel(publisher->engine, number)->status;
        item->owes_alert = known && old[number].owes_alert;
        if (item->owes_alert)
            TAILQ_INSERT_TAIL(&publisher->queues[ALERTS], item, alert_entry);
        if (known)
            note_channel(publisher, (uint16_t)number);
    }
}

static void on_reconfigured(void *context)
{
    struct publisher *publisher = context;
    struct item *old = publisher->items;
    list_channels(publisher, old, publisher->item_count);
    free(old);
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        on_driver_changed(publisher, number);
    wake(publisher);
}

void publisher_resume(struct publisher *publisher)
{
    publisher->declined = false;
    wake(publisher);
}

struct publisher *publisher_new(struct engine *engine, const struct can_settings *settings,
                                struct transport *bus, const struct responder *responder,
                                const char *instance)
{
    struct loop *loop = engine_loop(engine);
    struct publisher *publisher = NEW(struct publisher);
    *publisher = (struct publisher){
        .engine = engine,
        .settings = settings,
        .bus = bus,
        .responder = responder,
        .observer = {.channels_changed = on_channels_changed,
                     .driver_changed = on_driver_changed,
                     .reconfigured = on_reconfigured,
                     .context = publisher},
        .timer = timer_new(loop, on_timer, publisher),
        .owes_start = true,
        .held_since = NEVER,
    };
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        publisher->link_states[number] = (uint8_t)engine_driver(engine, number).state;
    list_channels(publisher, NULL, 0);
    engine_observe(engine, &publisher->observer);
    counters_add(&loop->counters, &publisher->counter_set, "can_publisher", instance, counters,
                 &publisher->counts);
    on_timer(publisher); /* so that the start-up alert is ahead of any reply */
    return publisher;
}

void publisher_free(struct publisher *publisher)
{
    if (!publisher)
        return;
    counters_remove(&publisher->counter_set);
    engine_unobserve(publisher->engine, &publisher->observer);
    timer_free(publisher->timer);
    free(publisher->items);
    free(publisher);
}
