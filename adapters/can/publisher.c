#include "adapters/can/publisher.h"

#include <stdlib.h>

#include "adapters/can/requests.h"
#include "proto/bytes.h"

/* Frames go in bursts of at most this much bus share, which keeps wake-ups few. */
#define BURST (10 * MILLISECOND)

/* Every fourth frame is DATA, if there is any, so that alerts cannot starve it. */
enum { DATA_EVERY = 4 };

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

struct can_publisher {
    struct engine *engine;
    const struct can_settings *settings;
    struct can_transport *bus;
    const struct can_responder *responder;
    struct observer observer;
    struct timer *timer;

    struct feed *alerts, *data;
    bool start_alert_due, link_alert_due[MAX_DRIVERS];
    uint8_t link_states[MAX_DRIVERS]; /* as last seen */
    unsigned link_alerts_due, next_link;

    nanos next_send;  /* the earliest time that keeps within `bus_share` */
    nanos held_since; /* for a reply; or NEVER */
    bool bus_busy;    /* it declined a frame, and will say when it is ready */
    unsigned frames_sent;
    struct publisher_counts counts;
    struct counter_set counter_set;
};

static void wake(void *context)
{
    struct can_publisher *publisher = context;
    if (!publisher->bus_busy)
        timer_no_later_than(publisher->timer, publisher->next_send);
}

static void on_driver_changed(void *context, uint32_t number)
{
    struct can_publisher *publisher = context;
    enum driver_state state = engine_driver(publisher->engine, number).state;
    if (!publisher->settings->alerts || state == publisher->link_states[number])
        return;
    publisher->link_states[number] = (uint8_t)state;
    publisher->counts.superseded += publisher->link_alert_due[number];
    publisher->link_alerts_due += !publisher->link_alert_due[number];
    publisher->link_alert_due[number] = true;
    wake(publisher);
}

static bool transmit(struct can_publisher *publisher, enum hlp_command command, const uint8_t *data,
                     unsigned length)
{
    struct can_transport *bus = publisher->bus;
    struct hlp_route route = {can_hub_node(publisher->settings), (uint8_t)command, 0};
    struct can_message message = hlp_message(route, data, length);
    publisher->bus_busy = !bus->ops->try_send(bus, &message);
    if (publisher->bus_busy)
        return false;
    publisher->next_send += can_standard_frame_bits(length) * SECOND * 100 /
                            ((nanos)bus->bitrate * publisher->settings->bus_share);
    publisher->counts.data_frames += command == HLP_DATA;
    publisher->counts.alerts += command == HLP_ALERT;
    publisher->frames_sent++;
    return true;
}

static void send_link_alert(struct can_publisher *publisher)
{
    while (!publisher->link_alert_due[publisher->next_link])
        publisher->next_link = (publisher->next_link + 1) % MAX_DRIVERS;
    unsigned number = publisher->next_link;
    uint8_t data[] = {HLP_DRIVER, (uint8_t)number, publisher->link_states[number]};
    if (!transmit(publisher, HLP_ALERT, data, sizeof data))
        return;
    publisher->link_alert_due[number] = false;
    publisher->link_alerts_due--;
    publisher->next_link = (number + 1) % MAX_DRIVERS;
}

/* Each returns false if its feed had nothing. */
static bool send_alert(struct can_publisher *publisher)
{
    struct feed_change change;
    if (!feed_peek(publisher->alerts, &change))
        return false;
    uint8_t data[] = {HLP_CHANNEL, 0, 0, change.channel->status};
    put_le16(data + 1, (uint16_t)change.number);
    if (transmit(publisher, HLP_ALERT, data, sizeof data))
        feed_take(publisher->alerts, &change);
    return true;
}

static bool send_data(struct can_publisher *publisher)
{
    struct feed_change change;
    if (!feed_peek(publisher->data, &change))
        return false;
    struct hlp_reading reading = reading_of_channel(change.channel, (uint16_t)change.number);
    uint8_t data[CAN_MESSAGE_BYTES];
    hlp_put_data(data, &reading);
    if (transmit(publisher, HLP_DATA, data, sizeof data))
        feed_take(publisher->data, &change);
    return true;
}

/* False if there was nothing to send. */
static bool send_next(struct can_publisher *publisher)
{
    static const uint8_t started[] = {HLP_STARTED, 0, 0, 0};
    if (publisher->start_alert_due)
        publisher->start_alert_due = !transmit(publisher, HLP_ALERT, started, sizeof started);
    else if (publisher->link_alerts_due)
        send_link_alert(publisher);
    else if (publisher->frames_sent % DATA_EVERY == DATA_EVERY - 1)
        return send_data(publisher) || send_alert(publisher);
    else
        return send_alert(publisher) || send_data(publisher);
    return true;
}

/* A host that never stops asking may delay alerts and DATA, but must not stop them. */
static bool holds_for_reply(struct can_publisher *publisher, nanos now)
{
    bool pending = responder_is_busy(publisher->responder);
    publisher->held_since = pending ? MIN(publisher->held_since, now) : NEVER;
    return pending && now - publisher->held_since < CAN_REPLY_TIME;
}

static void on_timer(void *context)
{
    struct can_publisher *publisher = context;
    nanos now = clock_now();
    if (holds_for_reply(publisher, now)) {
        timer_at(publisher->timer, now + BURST / 2);
        return;
    }
    bool more = true;
    publisher->next_send = MAX(publisher->next_send, now - BURST);
    while (more && !publisher->bus_busy && publisher->next_send <= now)
        more = send_next(publisher);
    if (!publisher->bus_busy)
        timer_at(
            publisher->timer,
            MAX(more ? publisher->next_send : feed_next_refresh(publisher->data), now + BURST / 2));
}

static void open_feeds(struct can_publisher *publisher)
{
    static const unsigned data_events[] = {[PUBLISH_NONE] = 0,
                                           [PUBLISH_CHANGE] = FEED_STATUS | FEED_VALUE,
                                           [PUBLISH_ALL] = FEED_STATUS | FEED_READING};
    const struct can_settings *settings = publisher->settings;
    struct feed_options options = {
        .wants = settings->alerts ? FEED_STATUS : 0, .wake = wake, .context = publisher};
    publisher->alerts = engine_subscribe(publisher->engine, &options);
    options.wants = data_events[settings->publish];
    /* Refresh a tenth of the time early, since the frame may have to wait for the bus. */
    options.refresh = settings->refresh == NEVER ? 0 : settings->refresh - settings->refresh / 10;
    publisher->data = engine_subscribe(publisher->engine, &options);
    feed_count_superseded(publisher->alerts, &publisher->counts.superseded);
    feed_count_superseded(publisher->data, &publisher->counts.superseded);
    feed_repeat(publisher->data);
}

static void on_reconfigured(void *context)
{
    struct can_publisher *publisher = context;
    feed_repeat(publisher->data);
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        on_driver_changed(publisher, number);
    wake(publisher);
}

void publisher_resume(struct can_publisher *publisher)
{
    publisher->bus_busy = false;
    wake(publisher);
}

struct can_publisher *publisher_new(struct engine *engine, const struct can_settings *settings,
                                    struct can_transport *bus,
                                    const struct can_responder *responder, const char *instance)
{
    struct loop *loop = engine_loop(engine);
    struct can_publisher *publisher = NEW(struct can_publisher);
    *publisher = (struct can_publisher){
        .engine = engine,
        .settings = settings,
        .bus = bus,
        .responder = responder,
        .observer = {.driver_changed = on_driver_changed,
                     .reconfigured = on_reconfigured,
                     .context = publisher},
        .timer = timer_new(loop, on_timer, publisher),
        .start_alert_due = true,
        .held_since = NEVER,
    };
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        publisher->link_states[number] = (uint8_t)engine_driver(engine, number).state;
    open_feeds(publisher);
    engine_observe(engine, &publisher->observer);
    counters_add(&loop->counters, &publisher->counter_set, "can_publisher", instance, counters,
                 &publisher->counts);
    on_timer(publisher); /* so that the start-up alert is ahead of any reply */
    return publisher;
}

void publisher_free(struct can_publisher *publisher)
{
    counters_remove(&publisher->counter_set);
    engine_unobserve(publisher->engine, &publisher->observer);
    timer_free(publisher->timer);
    feed_free(publisher->alerts);
    feed_free(publisher->data);
    free(publisher);
}
