#include "adapters/epics/pv.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/names.h"

/* Clients keep a time as a double, or to the microsecond. */
#define TIME_STEP MICROSECOND
#define VALUE_EVENTS (CA_EVENT_VALUE | CA_EVENT_ARCHIVE)

static void enter_queue(struct update_queue *queue, struct pv_subscription *subscription,
                        bool first)
{
    subscription->due = true;
    if (first)
        TAILQ_INSERT_HEAD(&queue->due, subscription, in_queue);
    else
        TAILQ_INSERT_TAIL(&queue->due, subscription, in_queue);
    if (queue->count++ == 0)
        timer_at(queue->wake, 0);
}

void update_queue_add(struct update_queue *queue, struct pv_subscription *subscription)
{
    enter_queue(queue, subscription, false);
}

static void leave_queue(struct pv_subscription *subscription)
{
    TAILQ_REMOVE(&subscription->queue->due, subscription, in_queue);
    subscription->queue->count--;
    subscription->due = false;
}

struct pv_subscription *update_queue_take(struct update_queue *queue)
{
    struct pv_subscription *first = TAILQ_FIRST(&queue->due);
    if (first)
        leave_queue(first);
    return first;
}

void pv_await_change(struct pv *pv, struct pv_subscription *subscription)
{
    struct subscription_list *list =
        subscription->mask & VALUE_EVENTS ? &pv->for_values : &pv->for_others;
    LIST_INSERT_HEAD(list, subscription, at_pv);
}

void subscription_leave(struct pv_subscription *subscription)
{
    if (subscription->due)
        leave_queue(subscription);
    else
        LIST_REMOVE(subscription, at_pv);
}

/* An update of properties has no time, and the CA gateway keeps the last update that it got. So
 * that goes ahead of the value's, even of one that is due already. */
static void post(struct subscription_list *list, unsigned events)
{
    for (struct pv_subscription *each = LIST_FIRST(list), *next; each; each = next) {
        next = LIST_NEXT(each, at_pv);
        if (each->mask & events) {
            LIST_REMOVE(each, at_pv);
            enter_queue(each->queue, each, each->mask & events & CA_EVENT_PROPERTY);
        }
    }
}

static uint64_t content_of(const struct ca_value *value)
{
    double number = isnan(value->number) ? NAN : value->number;
    uint64_t bits;
    if (*value->text)
        return hash_text(HASH_START, value->text);
    if (value->elements)
        return (uint64_t)value->unix_time;
    memcpy(&bits, &number, sizeof bits);
    return bits;
}

static uint32_t properties_of(const struct ca_value *value)
{
    uint64_t hash = hash_text(HASH_START, value->unit);
    hash = hash_bytes(hash, &value->precision, sizeof value->precision);
    return (uint32_t)(hash_bytes(hash, value->limits, sizeof value->limits) >> 32);
}

static struct pv_snapshot snapshot_of(const struct ca_value *value, uint32_t properties)
{
    return (struct pv_snapshot){content_of(value),      properties,
                                value->alarm.condition, value->alarm.severity,
                                value->unacknowledged,  value->drops_past_alarms};
}

static bool is_within_deadband(const struct pv *pv, const struct ca_value *value, double deadband)
{
    double posted;
    memcpy(&posted, &pv->seen.content, sizeof posted);
    return deadband > 0 && fabs(value->number - posted) <= deadband;
}

/* Keeps a snapshot of the value, and returns the events that lie between the last one and it. A
 * number within the deadband is not kept, so that a slow drift adds up. */
static unsigned take_snapshot(struct pv *pv, const struct ca_value *value, uint32_t properties,
                              double deadband)
{
    struct pv_snapshot before = pv->seen, now = snapshot_of(value, properties);
    bool same_alarm = now.condition == before.condition && now.severity == before.severity;
    bool same_acknowledgement = now.unacknowledged == before.unacknowledged &&
                                now.drops_past_alarms == before.drops_past_alarms;
    unsigned events = (same_alarm ? 0 : CA_EVENT_ALARM) |
                      (now.properties != before.properties ? CA_EVENT_PROPERTY : 0);
    if (!events && is_within_deadband(pv, value, deadband))
        now.content = before.content;
    pv->seen = now;
    return events | (now.content != before.content ? VALUE_EVENTS : 0) |
           (same_acknowledgement ? 0 : PV_EVENT_ACKNOWLEDGEMENT);
}

/* Archivers drop an update that is not later than the last. So the present time is used
 * for a value that is no measurement, and for an alarm on one that has been sent already. */
static nanos time_of_change(const struct pv *pv, const struct ca_value *value, unsigned events)
{
    bool shown = value->unix_time <= pv->time && (events & CA_EVENT_ALARM);
    return MAX(!value->unix_time || shown ? clock_unix() : value->unix_time, pv->time + TIME_STEP);
}

/* The clocks as they were a moment ago. Reading them for each get would nearly double its cost. */
struct recent_clocks {
    nanos unix_time, offset;
};

static bool clock_may_have_stepped(const struct pv *pv, const struct recent_clocks *clocks)
{
    return llabs(clocks->offset - pv->clock_offset) > MAX_CLOCK_CORRECTION ||
           pv->time - clocks->unix_time > MAX_CLOCK_CORRECTION;
}

/* A measurement's time follows a step of the wall clock by itself. Any other value would keep the
 * time of a clock that started at 1970 until its next change. */
static void follow_wall_clock(struct pv *pv, const struct ca_value *value)
{
    nanos step = clock_take_step(&pv->clock_offset), now = clock_unix();
    if (!value->unix_time && step > 0)
        pv->time = MIN(pv->time + step, now);
    else if (value->unix_time < pv->time && pv->time - now > MAX_CLOCK_CORRECTION)
        pv->time = value->unix_time ? value->unix_time : now;
}

/* Compares `value` with the last one, and makes the subscriptions due whose masks match. Sets the
 * value's time, which rises with each change. `properties` is a hash that only a reload changes. */
static void post_changes(struct pv *pv, struct ca_value *value, const struct record_view *view,
                         uint32_t properties, const struct recent_clocks *clocks)
{
    unsigned events =
        take_snapshot(pv, value, properties, pv->id.field == value_field ? view->deadband : 0);
    /* A change is dated by the clock as it is now, so any step must be taken first. */
    if (events || clock_may_have_stepped(pv, clocks))
        follow_wall_clock(pv, value);
    else
        pv->clock_offset = clocks->offset; /* small corrections do not add up to a step */
    pv->time = events & ~(unsigned)PV_EVENT_ACKNOWLEDGEMENT ? time_of_change(pv, value, events)
                                                            : MAX(pv->time, value->unix_time);
    value->unix_time = pv->time;
    if (events)
        post(&pv->for_values, events);
    if (events & ~(unsigned)VALUE_EVENTS)
        post(&pv->for_others, events);
}

static void pv_init(struct pv *pv, const struct pv_id *id, const struct ca_value *value)
{
    *pv = (struct pv){.id = *id,
                      .seen = snapshot_of(value, properties_of(value)),
                      .time = value->unix_time ? value->unix_time : clock_unix(),
                      .clock_offset = clock_offset(),
                      .capacity = value->capacity};
}

/* The table of open PVs. */

struct pv_table {
    struct record_source source;
    const char *prefix;
    struct config *config; /* tells at a reload what the old numbers meant */
    struct pv_names *names;
    struct pv **by_object[OBJECT_KINDS];
    struct feed *feed;
    struct observer observer;
    struct timer *catch_up, *tick;
    struct recent_clocks clocks;
};

void pv_table_read_clocks(struct pv_table *pvs)
{
    pvs->clocks = (struct recent_clocks){clock_unix(), clock_offset()};
}

static struct ca_value read_field(const struct pv_table *pvs, const struct pv_id *id,
                                  struct record_view *view)
{
    struct record_id record = id->record;
    record_read(&pvs->source, record, view);
    if (id->field->traits & FIELD_NEEDS_NAME)
        record_name(view->name, pvs->prefix,
                    object_name(pvs->config, record.kind->object, record.number), record.kind);
    struct ca_value value = id->field->read(id->field, view);
    value.unacknowledged = view->state->unacknowledged;
    value.drops_past_alarms = view->state->drops_past_alarms;
    return id->field->traits & FIELD_AS_CHARACTERS ? field_as_characters(value) : value;
}

/* A read may be the first to see a change, and subscribers must not get it with the same time. */
struct ca_value pv_read(struct pv_table *pvs, struct pv *pv, struct record_view *view)
{
    struct ca_value value = read_field(pvs, &pv->id, view);
    post_changes(pv, &value, view, pv->seen.properties, &pvs->clocks);
    return value;
}

static void post_object(struct pv_table *pvs, enum object_kind kind, uint32_t number)
{
    struct record_view view;
    if (number >= object_span(pvs->config, kind))
        return;
    for (struct pv *pv = pvs->by_object[kind][number]; pv; pv = pv->next)
        if (pv->id.field->traits & FIELD_IS_LIVE)
            pv_read(pvs, pv, &view);
}

struct record_states *pv_table_states(const struct pv_table *pvs)
{
    return pvs->source.states;
}

void pv_table_post(struct pv_table *pvs, struct record_id record)
{
    post_object(pvs, record.kind->object, record.number);
}

/* An alarm that comes and goes while no client looks must still be acknowledged. */
static void watch_alarm(struct pv_table *pvs, enum object_kind object, uint32_t number)
{
    struct record_view view;
    if (!object_name(pvs->config, object, number))
        return;
    for (const struct record_kind *kind = record_kinds; kind->suffix; kind++)
        if (kind->object == object && kind->traits & RECORD_IS_WATCHED)
            record_read(&pvs->source, (struct record_id){kind, number}, &view);
}

static void watch_all_alarms(struct pv_table *pvs)
{
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++)
        for (uint32_t number = 0; number < object_span(pvs->config, kind); number++)
            watch_alarm(pvs, kind, number);
}

static void post_objects(struct pv_table *pvs, enum object_kind kind)
{
    for (uint32_t number = 0; number < object_span(pvs->config, kind); number++)
        post_object(pvs, kind, number);
}

void pv_table_catch_up(struct pv_table *pvs)
{
    for (struct feed_change change; feed_next(pvs->feed, &change);) {
        const struct channel_config *channel = change.channel->config;
        if (change.what & FEED_STATUS)
            watch_alarm(pvs, OBJECT_CHANNEL, change.number);
        post_object(pvs, OBJECT_CHANNEL, change.number);
        if (channel && channel == channel->source->channels)
            post_object(pvs, OBJECT_INSTRUMENT, channel->source->number);
    }
    post_objects(pvs, OBJECT_GATEWAY);
}

static void on_catch_up(void *context)
{
    pv_table_catch_up(context);
}

static void catch_up_soon(void *context)
{
    timer_at(((struct pv_table *)context)->catch_up, 0);
}

/* For what changes with time alone: the heartbeat, and the age of a picture. */
static void on_tick(void *context)
{
    struct pv_table *pvs = context;
    pv_table_read_clocks(pvs);
    post_objects(pvs, OBJECT_GATEWAY);
    post_objects(pvs, OBJECT_INSTRUMENT);
    timer_after(pvs->tick, SECOND / 2);
}

static void on_driver_changed(void *context, uint32_t number)
{
    watch_alarm(context, OBJECT_DRIVER, number);
    post_object(context, OBJECT_DRIVER, number);
    catch_up_soon(context);
}

static void on_request_changed(void *context, uint32_t number)
{
    pv_table_catch_up(context); /* the readings must be due before BUSY falls */
    post_object(context, OBJECT_INSTRUMENT, number);
}

static void on_block(void *context, const struct instrument_config *instrument,
                     const struct fast_block *block)
{
    block_cache_store(((struct pv_table *)context)->source.blocks, instrument, block);
}

static struct pv **list_of(const struct pv_table *pvs, struct record_id record)
{
    return &pvs->by_object[record.kind->object][record.number];
}

static void add_to_list(struct pv_table *pvs, struct pv *pv)
{
    pv->next = *list_of(pvs, pv->id.record);
    *list_of(pvs, pv->id.record) = pv;
}

static struct pv *open_id(struct pv_table *pvs, struct pv_id id)
{
    for (struct pv *pv = *list_of(pvs, id.record); pv; pv = pv->next)
        if (pv->id.record.kind == id.record.kind && pv->id.field == id.field)
            return pv_retain(pv);

    struct record_view view;
    struct ca_value value = read_field(pvs, &id, &view);
    struct pv *pv = NEW(struct pv);
    pv_init(pv, &id, &value);
    add_to_list(pvs, pv);
    return pv_retain(pv);
}

struct pv *pv_open(struct pv_table *pvs, const char *name)
{
    struct pv_id id;
    return pv_names_find(pvs->names, name, &id) ? open_id(pvs, id) : NULL;
}

struct pv *pv_open_value(struct pv_table *pvs, uint32_t channel)
{
    return open_id(pvs, (struct pv_id){{value_record, channel}, .field = value_field});
}

struct pv *pv_retain(struct pv *pv)
{
    pv->references++;
    return pv;
}

void pv_close(struct pv_table *pvs, struct pv *pv)
{
    if (--pv->references)
        return;
    if (!pv_is_gone(pv)) {
        struct pv **link = list_of(pvs, pv->id.record);
        while (*link != pv)
            link = &(*link)->next;
        *link = pv->next;
    }
    free(pv);
}

bool pv_table_has_name(const struct pv_table *pvs, const char *name)
{
    struct pv_id id;
    return pv_names_find(pvs->names, name, &id);
}

static void adopt_config(struct pv_table *pvs)
{
    pvs->config = config_retain((struct config *)engine_config(pvs->source.engine));
    pvs->names = pv_names_new(pvs->config, pvs->prefix);
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++)
        pvs->by_object[kind] = xcalloc_sparse(object_span(pvs->config, kind), sizeof(struct pv *));
}

static void release_config(struct pv_table *pvs)
{
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++)
        free(pvs->by_object[kind]);
    pv_names_free(pvs->names);
    config_release(pvs->config);
}

/* Finds the PV's object again by its name. False if it is not there as clients know it. */
static bool carry_over(struct pv_table *pvs, struct pv *pv, const char *object)
{
    struct record_id *record = &pv->id.record;
    struct record_view view;
    if (!object_find(pvs->config, record->kind->object, object, &record->number) ||
        !record_exists(pvs->config, *record))
        return false;
    struct ca_value value = read_field(pvs, &pv->id, &view);
    /* A client's buffers may hold no more than it was told. WIDTH and HEIGHT tell where a smaller
     * picture ends, but zeros after a block would pass for samples. */
    if (value.capacity > pv->capacity ||
        (value.capacity < pv->capacity && !(record->kind->traits & RECORD_IS_PICTURE)))
        return false;
    pv->capacity = value.capacity;
    post_changes(pv, &value, &view, properties_of(&value), &pvs->clocks);
    add_to_list(pvs, pv);
    return true;
}

bool pv_table_follow_reload(struct pv_table *pvs)
{
    struct pv_table old = *pvs;
    adopt_config(pvs);
    pvs->source.blocks = block_cache_carry_over(pvs->source.blocks, pvs->config);
    pvs->source.states = record_states_carry_over(pvs->source.states, old.config, pvs->config);
    for (enum object_kind kind = 0; kind < OBJECT_KINDS; kind++) {
        for (uint32_t number = 0; number < object_span(old.config, kind); number++) {
            for (struct pv *pv = old.by_object[kind][number], *next; pv; pv = next) {
                next = pv->next;
                if (!carry_over(pvs, pv, object_name(old.config, kind, number)))
                    pv->id.record.kind = NULL;
            }
        }
    }
    bool other_names = old.config->map_checksum != pvs->config->map_checksum;
    release_config(&old);
    return other_names;
}

struct pv_table *pv_table_new(struct engine *engine, const char *prefix)
{
    struct pv_table *pvs = NEW(struct pv_table);
    *pvs = (struct pv_table){
        .source = {engine, block_cache_new(engine_config(engine)),
                   record_states_new(engine_config(engine))},
        .prefix = prefix,
        .feed = engine_subscribe(engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS,
                                                                .wake = catch_up_soon,
                                                                .context = pvs}),
        .observer = {.driver_changed = on_driver_changed,
                     .running_changed = catch_up_soon,
                     .request_changed = on_request_changed,
                     .block_measured = on_block,
                     .context = pvs},
        .catch_up = timer_new(engine_loop(engine), on_catch_up, pvs),
        .tick = timer_new(engine_loop(engine), on_tick, pvs)};
    adopt_config(pvs);
    watch_all_alarms(pvs);
    engine_observe(engine, &pvs->observer);
    on_tick(pvs);
    return pvs;
}

void pv_table_free(struct pv_table *pvs)
{
    engine_unobserve(pvs->source.engine, &pvs->observer);
    timer_free(pvs->catch_up);
    timer_free(pvs->tick);
    feed_free(pvs->feed);
    free(pvs->source.blocks);
    record_states_free(pvs->source.states);
    release_config(pvs);
    free(pvs);
}
