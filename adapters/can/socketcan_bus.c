#include "adapters/can/socketcan_bus.h"

#include <errno.h>
#include <event2/event.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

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

struct socketcan_counts {
    uint64_t frames_received, frames_sent, frames_ignored, error_frames, dropped_late, dropped_full,
        dropped_down, dropped_unread, write_retries, outages, bus_offs, restarts,
        failed_inspections;
};

#define BUS_COUNTER(field, text) COUNTER(struct socketcan_counts, field, text)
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

/* Frames that wait for room in the kernel, each until its deadline. */
struct send_queue {
    struct queued_frame {
        struct can_message message;
        nanos deadline;
    } frames[SOCKETCAN_QUEUE_SIZE];
    size_t first, count;
};

struct socketcan_bus {
    struct can_transport transport;
    struct can_transport_callbacks callbacks;
    struct loop *loop;
    struct controller_settings settings;
    struct interface_status status;
    nanos failed_at;

    int fd;
    unsigned bound_index;
    uint32_t overflows;
    struct event *readable;

    struct send_queue queues[CAN_PRIORITY_COUNT];
    struct timer *retry;
    nanos retry_delay;
    nanos first_refusal, last_refusal; /* since a frame last passed; or 0 */

    struct timer *next_inspection;
    struct controller_report new_report; /* only the worker uses it until it is ready */
    _Atomic bool new_report_ready;
    bool inspecting, new_report_outdated, closed;
    nanos inspection_deadline;

    struct socketcan_counts counts;
    struct counter_set counter_set;
};

/* The most urgent queue that has a frame, or NULL. */
static struct send_queue *next_queue(struct socketcan_bus *bus)
{
    for (size_t i = 0; i < CAN_PRIORITY_COUNT; i++)
        if (bus->queues[i].count)
            return &bus->queues[i];
    return NULL;
}

static void close_socket(struct socketcan_bus *bus)
{
    if (bus->fd < 0)
        return;
    event_free(bus->readable);
    close(bus->fd);
    bus->fd = -1;
}

static void reset_retries(struct socketcan_bus *bus)
{
    bus->first_refusal = bus->last_refusal = 0;
    bus->retry_delay = FIRST_RETRY;
}

static void set_state(struct socketcan_bus *bus, enum interface_state state)
{
    enum interface_state before = bus->status.state;
    if (state == before)
        return;
    bus->status.state = state;
    bus->new_report_outdated = true;
    bus->status.stalled = false;
    reset_retries(bus);
    interface_log_change(&bus->status);
    if (state == INTERFACE_UP) {
        timer_after(bus->retry, 0);
        return;
    }
    bus->failed_at = clock_now();
    bus->counts.outages += before == INTERFACE_UP;
    bus->counts.bus_offs += state == INTERFACE_BUS_OFF ||
                            (state == INTERFACE_RESTART_FAILED && before != INTERFACE_BUS_OFF);
    for (struct send_queue *queue; (queue = next_queue(bus)); queue->count = 0)
        bus->counts.dropped_down += queue->count;
    timer_no_later_than(bus->next_inspection, clock_now() + INSPECT_WHILE_DOWN);
}

/* A socket stays usable when its interface goes down, but not when that is deleted. */
static void on_socket_error(struct socketcan_bus *bus, int error)
{
    /* A restart may take the link down for a moment. The next inspection shows how it ended. */
    if (error == ENETDOWN && bus->status.state == INTERFACE_BUS_OFF)
        return;
    if (error != ENETDOWN)
        close_socket(bus);
    set_state(bus, error == ENETDOWN                   ? INTERFACE_DOWN
                   : error == ENODEV || error == ENXIO ? INTERFACE_ABSENT
                                                       : INTERFACE_NO_SOCKET);
}

static void retry_later(struct socketcan_bus *bus)
{
    nanos now = clock_now();
    bus->counts.write_retries++;
    if (now - bus->last_refusal > STALL_TIME)
        bus->first_refusal = now;
    bus->last_refusal = now;
    timer_no_later_than(bus->retry, now + bus->retry_delay);
    bus->retry_delay = MIN(2 * bus->retry_delay, MAX_RETRY);
}

static bool write_frame(struct socketcan_bus *bus, const struct can_message *message)
{
    if (raw_socket_write(bus->fd, message)) {
        bus->counts.frames_sent++;
        reset_retries(bus);
        return true;
    }
    if (errno == ENOBUFS || errno == EAGAIN || errno == EINTR)
        retry_later(bus);
    else
        on_socket_error(bus, errno);
    return false;
}

static void flush(struct socketcan_bus *bus)
{
    for (struct send_queue *queue; (queue = next_queue(bus));) {
        const struct queued_frame *frame = &queue->frames[queue->first];
        if (clock_now() > frame->deadline)
            bus->counts.dropped_late++;
        else if (!write_frame(bus, &frame->message))
            return;
        queue->first = (queue->first + 1) % SOCKETCAN_QUEUE_SIZE;
        queue->count--;
    }
}

static void on_retry(void *context)
{
    struct socketcan_bus *bus = context;
    flush(bus);
    if (bus->status.state != INTERFACE_UP || next_queue(bus))
        return;
    if (raw_socket_has_backlog(bus->fd)) {
        retry_later(bus);
        return;
    }
    if (bus->callbacks.ready)
        bus->callbacks.ready(bus->callbacks.context);
}

static void send_frame(struct can_transport *transport, const struct can_message *message,
                       enum can_priority priority, nanos deadline)
{
    struct socketcan_bus *bus = (struct socketcan_bus *)transport;
    struct send_queue *queue = &bus->queues[priority];
    if (bus->status.state != INTERFACE_UP)
        bus->counts.dropped_down++;
    else if (queue->count == SOCKETCAN_QUEUE_SIZE)
        bus->counts.dropped_full++;
    else
        queue->frames[(queue->first + queue->count++) % SOCKETCAN_QUEUE_SIZE] =
            (struct queued_frame){*message, deadline};
    flush(bus);
}

/* Sends only if the kernel's queue is empty. In it, a frame would grow old and delay replies. */
static bool try_send(struct can_transport *transport, const struct can_message *message)
{
    struct socketcan_bus *bus = (struct socketcan_bus *)transport;
    if (bus->status.state != INTERFACE_UP)
        return false;
    if (!next_queue(bus) && !raw_socket_has_backlog(bus->fd))
        return write_frame(bus, message);
    retry_later(bus);
    return false;
}

static void take_message(struct socketcan_bus *bus, const struct raw_socket_frame *frame)
{
    nanos arrival = clock_now() - frame->age;
    bus->counts.frames_received++;
    /* A fresh frame shows that the interface works again, before the next inspection would. */
    if (frame->age <= CAN_REPLY_TIME && arrival > bus->failed_at)
        set_state(bus, INTERFACE_UP);
    if (frame->age > CAN_REPLY_TIME)
        bus->counts.dropped_late++;
    else if (bus->status.state != INTERFACE_UP)
        bus->counts.dropped_down++;
    else
        bus->callbacks.received(bus->callbacks.context, &frame->message, arrival);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct socketcan_bus *bus = context;
    for (int i = 0; i < READS_PER_TURN && bus->fd >= 0; i++) {
        struct raw_socket_frame frame;
        enum raw_socket_event event = raw_socket_read(bus->fd, &frame);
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
        else if (event == RAW_BUS_OFF && bus->status.state != INTERFACE_RESTART_FAILED)
            set_state(bus, INTERFACE_BUS_OFF);
        else if (event == RAW_RESTARTED)
            set_state(bus, INTERFACE_UP);
    }
}

static bool open_socket(struct socketcan_bus *bus)
{
    bus->fd = raw_socket_open(bus->status.report.device.index);
    if (bus->fd < 0)
        return false;
    bus->bound_index = bus->status.report.device.index;
    bus->overflows = 0;
    bus->readable =
        must(event_new(bus->loop->base, bus->fd, EV_READ | EV_PERSIST, on_readable, bus));
    if (event_add(bus->readable, NULL) != 0)
        close_socket(bus);
    return bus->fd >= 0;
}

static bool is_stalled(const struct socketcan_bus *bus)
{
    return bus->last_refusal - bus->first_refusal > STALL_TIME &&
           clock_now() - bus->last_refusal < STALL_TIME;
}

static void act_on_report(struct socketcan_bus *bus)
{
    enum interface_state state = interface_state_of(&bus->status.report);
    if (bus->bound_index != bus->status.report.device.index)
        close_socket(bus);
    if (state == INTERFACE_UP && bus->fd < 0 && !open_socket(bus))
        state = INTERFACE_NO_SOCKET;
    if (bus->status.report.device.bitrate)
        bus->transport.bitrate = bus->status.report.device.bitrate;
    set_state(bus, state);
    bus->status.stalled = is_stalled(bus);
    interface_log_change(&bus->status);
}

static void inspect(void *context)
{
    struct socketcan_bus *bus = context;
    controller_inspect(&bus->settings, &bus->new_report);
    bus->new_report_ready = true;
}

/* Frames go on passing if they did before. */
static void note_failed_inspection(struct socketcan_bus *bus, int error)
{
    bus->counts.failed_inspections++;
    bus->status.report.read_error = error;
    interface_log_change(&bus->status);
}

static void apply_new_report(struct socketcan_bus *bus)
{
    bus->counts.restarts += bus->new_report.restarted;
    bus->new_report.restarted = false;
    if (bus->new_report.read_error) {
        note_failed_inspection(bus, bus->new_report.read_error);
    } else if (!bus->new_report_outdated) {
        bus->status.report = bus->new_report;
        act_on_report(bus);
    }
    timer_after(bus->next_inspection,
                bus->status.state == INTERFACE_UP ? INSPECT_WHILE_UP : INSPECT_WHILE_DOWN);
}

static void on_inspected(void *context)
{
    struct socketcan_bus *bus = context;
    bus->inspecting = false;
    if (bus->closed)
        free(bus);
    else
        apply_new_report(bus);
}

static void on_inspection_due(void *context)
{
    struct socketcan_bus *bus = context;
    if (!bus->inspecting) {
        bus->inspecting = true;
        bus->new_report_ready = bus->new_report_outdated = false;
        bus->inspection_deadline = clock_now() + MAX_INSPECTION_TIME;
        loop_offload(bus->loop, WORK_KERNEL, inspect, on_inspected, bus);
    }
    if (clock_now() < bus->inspection_deadline)
        timer_at(bus->next_inspection, bus->inspection_deadline);
    else
        note_failed_inspection(bus, ETIMEDOUT);
}

/* Waits for the worker, so that "ready" includes this bus unless the kernel hangs. on_inspected
 * applies the same result again later, which changes nothing. */
static void inspect_at_start(struct socketcan_bus *bus)
{
    on_inspection_due(bus);
    for (nanos waited = 0; !bus->new_report_ready && waited < MAX_INSPECTION_TIME;
         waited += MILLISECOND)
        poll(NULL, 0, 1);
    if (bus->new_report_ready)
        apply_new_report(bus);
}

static bool health(const struct can_transport *transport, char *text, size_t size)
{
    const struct socketcan_bus *bus = (const struct socketcan_bus *)transport;
    interface_append_health(&bus->status, text, size);
    return interface_is_healthy(&bus->status);
}

static void close_bus(struct can_transport *transport)
{
    struct socketcan_bus *bus = (struct socketcan_bus *)transport;
    close_socket(bus);
    timer_free(bus->retry);
    timer_free(bus->next_inspection);
    counters_remove(&bus->counter_set);
    bus->closed = true;
    if (!bus->inspecting)
        free(bus);
}

struct can_transport *socketcan_bus_open(struct loop *loop,
                                         const struct controller_settings *settings,
                                         const char *label,
                                         struct can_transport_callbacks callbacks)
{
    static const struct can_transport_ops ops = {send_frame, try_send, health, close_bus};
    struct socketcan_bus *bus = NEW(struct socketcan_bus);
    bus->settings = *settings;
    bus->transport = (struct can_transport){
        &ops, bus->settings.name, settings->bitrate ? settings->bitrate : CAN_ASSUMED_BITRATE};
    bus->status.name = bus->settings.name;
    bus->callbacks = callbacks;
    bus->loop = loop;
    bus->fd = -1;
    bus->retry = timer_new(loop, on_retry, bus);
    bus->next_inspection = timer_new(loop, on_inspection_due, bus);
    char instance[sizeof bus->counter_set.instance];
    text_format(instance, sizeof instance, "%.60s %s", label, settings->name);
    counters_add(&loop->counters, &bus->counter_set, "socketcan", instance, counters, &bus->counts);
    inspect_at_start(bus);
    return &bus->transport;
}
