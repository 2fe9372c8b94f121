#include "adapters/can/publisher.h"

#include <stdlib.h>

#include "adapters/can/mapped_frames.h"
#include "adapters/can/requests.h"
#include "proto/bytes.h"

/* Frames go in bursts of at most this much bus share, which keeps wake-ups few. */
#define BURST (10 * MILLISECOND)

/* Every fourth frame is DATA or a mapped one, if there is any, so that alerts cannot starve it. */
enum { DATA_EVERY = 4 };

struct publisher_counts {
    uint64_t data_frames, mapped_frames, alerts, superseded;
};

#define PUBLISHER_COUNTER(field, text) COUNTER(struct publisher_counts, field, text)
static const struct counter counters[] = {
    PUBLISHER_COUNTER(data_frames, "DATA frames sent"),
    PUBLISHER_COUNTER(mapped_frames, "Frames of the map_file sent"),
    PUBLISHER_COUNTER(alerts, "Alerts sent"),
    PUBLISHER_COUNTER(superseded,
                      "Readings and alerts that a newer one replaced before their turn"),
    {0},
};

struct can_publisher {
    struct engine *engine;
    const struct adapter_config *section;
    const struct can_settings *settings;
    struct can_transport *bus;
    const struct can_responder *responder;
    struct observer observer;
    struct timer *timer;

    struct feed *alerts, *data;
    struct mapped_frames *mapped;
    bool mapped_goes_first; /* it takes turns with DATA */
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

static bool send_frame(struct can_publisher *publisher, const struct can_message *message,
                       uint64_t *counter)
{
    struct can_transport *bus = publisher->bus;
    publisher->bus_busy = !bus->ops->try_send(bus, message);
    if (publisher->bus_busy)
        return false;
    publisher->next_send += can_frame_bits(message) * SECOND * 100 /
                            ((nanos)bus->bitrate * publisher->settings->bus_share);
    ++*counter;
    publisher->frames_sent++;
    return true;
}

static bool transmit(struct can_publisher *publisher, enum hlp_command command, const uint8_t *data,
                     unsigned length)
{
    struct hlp_route route = {can_hub_node(publisher->settings), (uint8_t)command, 0};
    struct can_message message = hlp_message(route, data, length);
    struct publisher_counts *counts = &publisher->counts;
    return send_frame(publisher, &message,
                      command == HLP_DATA ? &counts->data_frames : &counts->alerts);
}

static bool transmit_mapped(void *context, const struct can_message *message)
{
    struct can_publisher *publisher = context;
    return send_frame(publisher, message, &publisher->counts.mapped_frames);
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

static bool send_values(struct can_publisher *publisher)
{
    const struct publisher_counts before = publisher->counts;
    bool any = publisher->mapped_goes_first
                   ? mapped_frames_send(publisher->mapped, transmit_mapped) || send_data(publisher)
                   : send_data(publisher) || mapped_frames_send(publisher->mapped, transmit_mapped);
    if (any && !publisher->bus_busy)
        publisher->mapped_goes_first = publisher->counts.data_frames != before.data_frames;
    return any;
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
        return send_values(publisher) || send_alert(publisher);
    else
        return send_alert(publisher) || send_values(publisher);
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
    nanos next_due =
        MIN(feed_next_refresh(publisher->data), mapped_frames_deadline(publisher->mapped));
    if (!publisher->bus_busy)
        timer_at(publisher->timer, MAX(more ? publisher->next_send : next_due, now + BURST / 2));
}

static unsigned alert_events(const struct can_settings *settings)
{
    return settings->alerts ? FEED_STATUS : 0;
}

static unsigned data_events(const struct can_settings *settings)
{
    static const unsigned events[] = {[PUBLISH_NONE] = 0,
                                      [PUBLISH_CHANGE] = FEED_STATUS | FEED_VALUE,
                                      [PUBLISH_ALL] = FEED_STATUS | FEED_READING};
    return events[settings->publish];
}

/* With `channels`, a feed begins by wanting nothing. */
static struct feed_options options_for(struct can_publisher *publisher, unsigned wants,
                                       nanos refresh)
{
    /* Refresh a tenth of the time early, since the frame may have to wait for the bus. */
    return (struct feed_options){.wants = publisher->settings->channels.count ? 0 : wants,
                                 .refresh = refresh == NEVER ? 0 : refresh - refresh / 10,
                                 .wake = wake,
                                 .context = publisher};
}

/* Sends everything anew. A channel that has gone stays followed, so that its end is told. */
static void follow_configuration(struct can_publisher *publisher)
{
    const struct can_settings *settings = publisher->settings;
    const struct config *config = engine_config(publisher->engine);
    for (uint32_t number = 0; settings->channels.count && number < config->channel_span; number++) {
        if (!config->channels[number])
            continue;
        bool is_chosen = can_publishes(settings, config->channels[number]);
        feed_follow(publisher->alerts, number, is_chosen ? alert_events(settings) : 0, 0);
        feed_follow(publisher->data, number, is_chosen ? data_events(settings) : 0, 0);
    }
    feed_repeat(publisher->data);
    mapped_frames_restart(publisher->mapped, publisher->section->map.fields);
}

static void open_feeds(struct can_publisher *publisher)
{
    const struct can_settings *settings = publisher->settings;
    struct feed_options alerts = options_for(publisher, alert_events(settings), NEVER),
                        data = options_for(publisher, data_events(settings), settings->refresh);
    publisher->alerts = engine_subscribe(publisher->engine, &alerts);
    publisher->data = engine_subscribe(publisher->engine, &data);
    publisher->mapped = mapped_frames_new(publisher->engine, &data);
    feed_count_superseded(publisher->alerts, &publisher->counts.superseded);
    feed_count_superseded(publisher->data, &publisher->counts.superseded);
    follow_configuration(publisher);
}

static void on_reconfigured(void *context)
{
    struct can_publisher *publisher = context;
    follow_configuration(publisher);
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        on_driver_changed(publisher, number);
    wake(publisher);
}

void publisher_resume(struct can_publisher *publisher)
{
    publisher->bus_busy = false;
    wake(publisher);
}

struct can_publisher *publisher_new(struct engine *engine, const struct adapter_config *section,
                                    struct can_transport *bus,
                                    const struct can_responder *responder, const char *instance)
{
    struct loop *loop = engine_loop(engine);
    struct can_publisher *publisher = NEW(struct can_publisher);
    *publisher = (struct can_publisher){
        .engine = engine,
        .section = section,
        .settings = section->settings,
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
    mapped_frames_free(publisher->mapped);
    free(publisher);
}
