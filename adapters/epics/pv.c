#include "adapters/epics/pv.h"

#include <math.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/names.h"

/* Clients keep a time as a double, or to the microsecond. */
#define TIME_STEP MICROSECOND
#define VALUE_EVENTS (CA_EVENT_VALUE | CA_EVENT_ARCHIVE)

void update_queue_add(struct update_queue *queue, struct subscription *subscription)
{
    subscription->due = true;
    TAILQ_INSERT_TAIL(&queue->due, subscription, in_queue);
    if (queue->count++ == 0)
        timer_at(queue->wake, 0);
}

static void leave_queue(struct subscription *subscription)
{
    TAILQ_REMOVE(&subscription->queue->due, subscription, in_queue);
    subscription->queue->count--;
    subscription->due = false;
}

struct subscription *update_queue_take(struct update_queue *queue)
{
    struct subscription *first = TAILQ_FIRST(&queue->due);
    if (first)
        leave_queue(first);
    return first;
}

void pv_await_change(struct pv *pv, struct subscription *subscription)
{
    struct subscription_list *list =
        subscription->mask & VALUE_EVENTS ? &pv->for_values : &pv->for_others;
    LIST_INSERT_HEAD(list, subscription, at_pv);
}

void subscription_leave(struct subscription *subscription)
{
    if (subscription->due)
        leave_queue(subscription);
    else
        LIST_REMOVE(subscription, at_pv);
}

static void post(struct subscription_list *list, unsigned events)
{
    for (struct subscription *each = LIST_FIRST(list), *next; each; each = next) {
        next = LIST_NEXT(each, at_pv);
        if (each->mask & events) {
            LIST_REMOVE(each, at_pv);
            update_queue_add(each->queue, each);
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

/* Notes the value, and returns the events that lie between the last one and it. */
static unsigned note(struct pv *pv, const struct ca_value *value, uint32_t properties)
{
    struct fingerprint before = pv->seen;
    struct fingerprint now = pv->seen = (struct fingerprint){
        content_of(value), properties, value->alarm.condition, value->alarm.severity};
    bool same_alarm = now.condition == before.condition && now.severity == before.severity;
    return (now.content != before.content ? VALUE_EVENTS : 0) | (same_alarm ? 0 : CA_EVENT_ALARM) |
           (now.properties != before.properties ? CA_EVENT_PROPERTY : 0);
}

/* Archivers drop an update that is not later than the last. What is no measurement, and an alarm
 * on one that has been shown already, get the time at which they came. */
static nanos time_of_change(const struct pv *pv, const struct ca_value *value, unsigned events)
{
    bool shown = value->unix_time <= pv->time && (events & CA_EVENT_ALARM);
    return MAX(!value->unix_time || shown ? clock_unix() : value->unix_time, pv->time + TIME_STEP);
}

static void post_changes(struct pv *pv, struct ca_value *value, uint32_t properties)
{
    unsigned events = note(pv, value, properties);
    if (value->unix_time < pv->time && pv->time - clock_unix() > MAX_CLOCK_CORRECTION)
        pv->time = value->unix_time ? value->unix_time : clock_unix();
    pv->time = events ? time_of_change(pv, value, events) : MAX(pv->time, value->unix_time);
    value->unix_time = pv->time;
    if (events)
        post(&pv->for_values, events);
    if (events & ~(unsigned)VALUE_EVENTS)
        post(&pv->for_others, events);
}

void pv_post_changes(struct pv *pv, struct ca_value *value)
{
    post_changes(pv, value, pv->seen.properties);
}

void pv_post_reload(struct pv *pv, struct ca_value *value)
{
    post_changes(pv, value, properties_of(value));
}

void pv_init(struct pv *pv, const struct pv_id *id, const struct ca_value *value)
{
    *pv = (struct pv){.id = *id,
                      .time = value->unix_time ? value->unix_time : clock_unix(),
                      .capacity = value->capacity};
    note(pv, value, properties_of(value));
}
