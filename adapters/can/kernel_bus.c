#include "adapters/can/kernel_bus.h"

#include <errno.h>
#include <event2/event.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "adapters/can/bus_state.h"
#include "adapters/can/outbox.h"
#include "adapters/can/raw_socket.h"
#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define INSPECT_WHILE_UP SECOND
#define INSPECT_WHILE_DOWN (250 * MILLISECOND)
#define MAX_INSPECTION_TIME (3 * SECOND)
/* poll says "writable" while the queue is full, so only a timer can wait for room. */
#define FIRST_RETRY (250 * MICROSECOND)
#define MAX_RETRY (32 * MILLISECOND)
#define STALL_TIME SECOND

enum { READS_PER_TURN = 64 };

struct kernel_counts {
    uint64_t frames_received, frames_sent, frames_ignored, error_frames, dropped_late, dropped_full,
        dropped_down, dropped_unread, write_retries, outages, bus_offs, restarts,
        failed_inspections;
};

#define BUS_COUNTER(field, text) COUNTER(struct kernel_counts, field, text)
static const struct counter counters[] = {
    BUS_COUNTER(frames_received, "Data frames from the bus"),
    BUS_COUNTER(frames_sent, "Frames given to the kernel"),
    BUS_COUNTER(frames_ignored, "Remote frames"),
    BUS_COUNTER(error_frames, "Error frames from the controller"),
    BUS_COUNTER(dropped_late, "Frames that grew too old to act on or to send"),
    BUS_COUNTER(dropped_full, "Frames that the transmit queue had no room for"),
    BUS_COUNTER(dropped_down, "Frames lost because the interface was not working"),
    BUS_COUNTER(dropped_unread, "Frames that the kernel's receive queue had no room for"),
    BUS_COUNTER(write_retries, "Waits for room in the kernel's transmit queue"),
    BUS_COUNTER(outages, "Times that the interface stopped working"),
    BUS_COUNTER(bus_offs, "Times that the controller went bus-off"),
    BUS_COUNTER(restarts, "Restarts after bus-off that the gateway asked for"),
    BUS_COUNTER(failed_inspections, "Times that the kernel did not give the interface's state"),
    {0},
};

struct kernel_bus {
    struct transport transport;
    struct transport_owner owner;
    struct loop *loop;
    struct controller_wishes wishes;
    struct bus_state state;
    nanos failed_at;

    int fd;
    unsigned bound_index;
    uint32_t overflows;
    struct event *readable;

    struct outbox outbox;
    struct timer *retry;
    nanos retry_delay;
    nanos first_refusal, last_refusal; /* since a frame last passed; or 0 */

    struct timer *next_inspection;
    struct controller_report draft; /* the worker's, while `inspecting` */
    _Atomic bool draft_ready;
    bool inspecting, draft_outdated, closed;
    nanos inspection_deadline;

    struct kernel_counts counts;
    struct counter_set counter_set;
};

static void close_socket(struct kernel_bus *bus)
{
    if (bus->fd < 0)
        return;
    event_free(bus->readable);
    close(bus->fd);
    bus->fd = -1;
}

static void forget_refusals(struct kernel_bus *bus)
{
    bus->first_refusal = bus->last_refusal = 0;
    bus->retry_delay = FIRST_RETRY;
}

static void enter(struct kernel_bus *bus, enum condition condition)
{
    enum condition before = bus->state.condition;
    if (condition == before)
        return;
    bus->state.condition = condition;
    bus->draft_outdated = true;
    bus->state.stalled = false;
    forget_refusals(bus);
    bus_state_log(&bus->state);
    if (condition == WORKING) {
        timer_after(bus->retry, 0);
        return;
    }
    bus->failed_at = clock_now();
    bus->counts.outages += before == WORKING;
    bus->counts.bus_offs += condition == BUS_OFF || (condition == STAYS_OFF && before != BUS_OFF);
    bus->counts.dropped_down += outbox_clear(&bus->outbox);
    timer_no_later_than(bus->next_inspection, clock_now() + INSPECT_WHILE_DOWN);
}

/* A socket outlives its link going down, but not its deletion. */
static void on_socket_error(struct kernel_bus *bus, int error)
{
    /* A restart may take the link down for a moment. The next inspection shows how it ended. */
    if (error == ENETDOWN && bus->state.condition == BUS_OFF)
        return;
    if (error != ENETDOWN)
        close_socket(bus);
    enter(bus, error == ENETDOWN ? DOWN : error == ENODEV || error == ENXIO ? ABSENT : NO_SOCKET);
}

static void retry_later(struct kernel_bus *bus)
{
    nanos now = clock_now();
    bus->counts.write_retries++;
    if (now - bus->last_refusal > STALL_TIME)
        bus->first_refusal = now;
    bus->last_refusal = now;
    timer_no_later_than(bus->retry, now + bus->retry_delay);
    bus->retry_delay = MIN(2 * bus->retry_delay, MAX_RETRY);
}

static bool write_frame(struct kernel_bus *bus, const struct can_message *message)
{
    if (raw_socket_write(bus->fd, message)) {
        bus->counts.frames_sent++;
        forget_refusals(bus);
        return true;
    }
    if (errno == ENOBUFS || errno == EAGAIN || errno == EINTR)
        retry_later(bus);
    else
        on_socket_error(bus, errno);
    return false;
}

static void flush(struct kernel_bus *bus)
{
    for (const struct outbox_item *item; (item = outbox_next(&bus->outbox));) {
        if (clock_now() > item->deadline)
            bus->counts.dropped_late++;
        else if (!write_frame(bus, &item->message))
            return;
        outbox_remove(&bus->outbox);
    }
}

static void on_retry(void *context)
{
    struct kernel_bus *bus = context;
    flush(bus);
    if (bus->state.condition != WORKING || outbox_next(&bus->outbox))
        return;
    if (raw_socket_has_backlog(bus->fd)) {
        retry_later(bus);
        return;
    }
    if (bus->owner.ready)
        bus->owner.ready(bus->owner.context);
}

static void send_by(struct transport *transport, const struct can_message *message, enum lane lane,
                    nanos deadline)
{
    struct kernel_bus *bus = (struct kernel_bus *)transport;
    if (bus->state.condition != WORKING)
        bus->counts.dropped_down++;
    else if (!outbox_add(&bus->outbox, message, lane, deadline))
        bus->counts.dropped_full++;
    flush(bus);
}

/* Sends only if the kernel's queue is empty. In a queue, a frame would grow old and delay replies.
 */
static bool offer(struct transport *transport, const struct can_message *message)
{
    struct kernel_bus *bus = (struct kernel_bus *)transport;
    if (bus->state.condition != WORKING)
        return false;
    if (!outbox_next(&bus->outbox) && !raw_socket_has_backlog(bus->fd))
        return write_frame(bus, message);
    retry_later(bus);
    return false;
}

static void take_message(struct kernel_bus *bus, const struct raw_frame *frame)
{
    nanos arrival = clock_now() - frame->age;
    bus->counts.frames_received++;
    /* A new frame shows a link's return sooner than the next inspection does. */
    if (frame->age <= REPLY_TIME && arrival > bus->failed_at)
        enter(bus, WORKING);
    if (frame->age > REPLY_TIME)
        bus->counts.dropped_late++;
    else if (bus->state.condition != WORKING)
        bus->counts.dropped_down++;
    else
        bus->owner.received(bus->owner.context, &frame->message, arrival);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct kernel_bus *bus = context;
    for (int i = 0; i < READS_PER_TURN && bus->fd >= 0; i++) {
        struct raw_frame frame;
        enum raw_event event = raw_socket_read(bus->fd, &frame);
        if (event == RAW_FAILED)
            on_socket_error(bus, errno);
        if (event == RAW_FAILED || event == RAW_NOTHING)
            return;
        bus->counts.dropped_unread += frame.overflows - bus->overflows;
        bus->overflows = frame.overflows;
        bus->counts.frames_ignored += event == RAW_REMOTE;
        bus->counts.error_frames += event >= RAW_BUS_OFF;
        if (event == RAW_MESSAGE)
            take_message(bus, &frame);
        else if (event == RAW_BUS_OFF && bus->state.condition != STAYS_OFF)
            enter(bus, BUS_OFF);
        else if (event == RAW_RESTARTED)
            enter(bus, WORKING);
    }
}

static bool open_socket(struct kernel_bus *bus)
{
    bus->fd = raw_socket_open(bus->state.report.device.index);
    if (bus->fd < 0)
        return false;
    bus->bound_index = bus->state.report.device.index;
    bus->overflows = 0;
    bus->readable =
        must(event_new(bus->loop->base, bus->fd, EV_READ | EV_PERSIST, on_readable, bus));
    if (event_add(bus->readable, NULL) != 0)
        close_socket(bus);
    return bus->fd >= 0;
}

static bool is_stalled(const struct kernel_bus *bus)
{
    return bus->last_refusal - bus->first_refusal > STALL_TIME &&
           clock_now() - bus->last_refusal < STALL_TIME;
}

static void act_on_report(struct kernel_bus *bus)
{
    enum condition condition = condition_reported(&bus->state.report);
    if (bus->bound_index != bus->state.report.device.index)
        close_socket(bus);
    if (condition == WORKING && bus->fd < 0 && !open_socket(bus))
        condition = NO_SOCKET;
    if (bus->state.report.device.bitrate)
        bus->transport.bitrate = bus->state.report.device.bitrate;
    enter(bus, condition);
    bus->state.stalled = is_stalled(bus);
    bus_state_log(&bus->state);
}

static void inspect(void *context)
{
    struct kernel_bus *bus = context;
    controller_inspect(&bus->wishes, &bus->draft);
    bus->draft_ready = true;
}

/* Frames go on passing if they did before. */
static void note_failed_inspection(struct kernel_bus *bus, int error)
{
    bus->counts.failed_inspections++;
    bus->state.report.read_error = error;
    bus_state_log(&bus->state);
}

static void take_draft(struct kernel_bus *bus)
{
    bus->counts.restarts += bus->draft.restarted;
    bus->draft.restarted = false;
    if (bus->draft.read_error) {
        note_failed_inspection(bus, bus->draft.read_error);
    } else if (!bus->draft_outdated) {
        bus->state.report = bus->draft;
        act_on_report(bus);
    }
    timer_after(bus->next_inspection,
                bus->state.condition == WORKING ? INSPECT_WHILE_UP : INSPECT_WHILE_DOWN);
}

static void on_inspected(void *context)
{
    struct kernel_bus *bus = context;
    bus->inspecting = false;
    if (bus->closed)
        free(bus);
    else
        take_draft(bus);
}

static void on_inspection_due(void *context)
{
    struct kernel_bus *bus = context;
    if (!bus->inspecting) {
        bus->inspecting = true;
        bus->draft_ready = bus->draft_outdated = false;
        bus->inspection_deadline = clock_now() + MAX_INSPECTION_TIME;
        loop_offload(bus->loop, WORK_KERNEL, inspect, on_inspected, bus);
    }
    if (clock_now() < bus->inspection_deadline)
        timer_at(bus->next_inspection, bus->inspection_deadline);
    else
        note_failed_inspection(bus, ETIMEDOUT);
}

/* Waits for the worker, so that "ready" includes this bus unless the kernel hangs. on_inspected
 * takes the same draft again later, which changes nothing. */
static void inspect_at_start(struct kernel_bus *bus)
{
    on_inspection_due(bus);
    for (nanos waited = 0; !bus->draft_ready && waited < MAX_INSPECTION_TIME; waited += MILLISECOND)
        poll(NULL, 0, 1);
    if (bus->draft_ready)
        take_draft(bus);
}

static bool health(const struct transport *transport, char *text, size_t size)
{
    const struct kernel_bus *bus = (const struct kernel_bus *)transport;
    bus_state_append(&bus->state, text, size);
    return bus_state_is_well(&bus->state);
}

static void close_bus(struct transport *transport)
{
    struct kernel_bus *bus = (struct kernel_bus *)transport;
    close_socket(bus);
    timer_free(bus->retry);
    timer_free(bus->next_inspection);
    counters_remove(&bus->counter_set);
    bus->closed = true;
    if (!bus->inspecting)
        free(bus);
}

struct transport *kernel_bus_open(struct loop *loop, const struct controller_wishes *wishes,
                                  const char *label, struct transport_owner owner)
{
    static const struct transport_ops ops = {send_by, offer, health, close_bus};
    struct kernel_bus *bus = NEW(struct kernel_bus);
    bus->wishes = *wishes;
    bus->transport = (struct transport){&ops, bus->wishes.name,
                                        wishes->bitrate ? wishes->bitrate : ASSUMED_BITRATE};
    bus->state.name = bus->wishes.name;
    bus->owner = owner;
    bus->loop = loop;
    bus->fd = -1;
    bus->retry = timer_new(loop, on_retry, bus);
    bus->next_inspection = timer_new(loop, on_inspection_due, bus);
    char instance[sizeof bus->counter_set.instance];
    text_format(instance, sizeof instance, "%.60s %s", label, wishes->name);
    counters_add(&loop->counters, &bus->counter_set, "socketcan", instance, counters, &bus->counts);
    inspect_at_start(bus);
    return &bus->transport;
}
