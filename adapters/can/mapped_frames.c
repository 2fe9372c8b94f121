#include "adapters/can/mapped_frames.h"

#include <math.h>
#include <stdlib.h>

#include "proto/bytes.h"

/* For the fields that are of no channel, which no feed tells of. */
#define POLL_PERIOD (100 * MILLISECOND)

struct frame {
    TAILQ_ENTRY(frame) entry; /* in `due` or in `resting` */
    const struct map_field *fields;
    size_t count;
    bool is_due, is_polled;
    nanos sent;
};

/* A field as it was last sent. */
struct sent_field {
    struct frame *frame;
    uint64_t bits;
    double value; /* the channel's; NaN if the field could not hold it */
    uint8_t status;
};

struct mapped_frames {
    struct engine *engine;
    const struct site_map *map;
    struct feed_options options;
    struct feed *feed;
    struct frame *frames;
    size_t frame_count;
    struct sent_field *sent;                    /* by the index of the field */
    TAILQ_HEAD(frame_list, frame) due, resting; /* the oldest first */
    nanos next_poll;
};

size_t mapped_frame_fields(const struct site_map *map, const struct map_field *first)
{
    const struct map_field *end = first;
    while (end < map->fields + map->count && end->address == first->address)
        end++;
    return (size_t)(end - first);
}

struct can_message mapped_frame_blank(const struct site_map *map, const struct map_field *first)
{
    const struct map_field *last = first + mapped_frame_fields(map, first) - 1;
    return (struct can_message){.id = first->address & ~MAP_EXTENDED_ID,
                                .extended = first->address & MAP_EXTENDED_ID,
                                .length = (uint8_t)(last->byte + map_types[last->type].bytes)};
}

static struct sent_field *sent_of(const struct mapped_frames *frames, const struct map_field *field)
{
    return &frames->sent[field - frames->map->fields];
}

static struct sent_field read_field(const struct mapped_frames *frames,
                                    const struct map_field *field, struct register_source *snapshot)
{
    struct sent_field now = {sent_of(frames, field)->frame,
                             .bits = map_field_bits(frames->map, field, snapshot)};
    if (field->content <= MAP_AGE) {
        const struct channel *channel = channels_get(snapshot->channels, field->number);
        now.value = isnan(map_scale_value(field, channel->value)) ? NAN : channel->value;
        now.status = map_status(frames->map, channel, field->number);
    }
    return now;
}

/* The deadband is measured from what was sent, whichever field or refresh that was for. An age and
 * a count of readings change all the time, so they are no reason to send. */
static bool has_changed(const struct mapped_frames *frames, const struct map_field *field,
                        struct register_source *snapshot)
{
    struct sent_field now = read_field(frames, field, snapshot);
    const struct sent_field *sent = sent_of(frames, field);
    if (field->content > MAP_AGE)
        return now.bits != sent->bits;
    double deadband =
        config_channel(engine_config(frames->engine), field->number)->limits->deadband;
    return now.status != sent->status || (field->content == MAP_VALUE && now.bits != sent->bits &&
                                          !(fabs(now.value - sent->value) <= deadband));
}

static void make_due(struct mapped_frames *frames, struct frame *frame)
{
    TAILQ_REMOVE(&frames->resting, frame, entry);
    TAILQ_INSERT_TAIL(&frames->due, frame, entry);
    frame->is_due = true;
}

static void review_field(struct mapped_frames *frames, const struct map_field *field,
                         struct register_source *snapshot)
{
    struct frame *frame = sent_of(frames, field)->frame;
    if (!frame->is_due && has_changed(frames, field, snapshot))
        make_due(frames, frame);
}

static nanos next_refresh(const struct mapped_frames *frames)
{
    const struct frame *oldest = TAILQ_FIRST(&frames->resting);
    return oldest && frames->options.refresh ? oldest->sent + frames->options.refresh : NEVER;
}

static void find_due_frames(struct mapped_frames *frames, struct register_source *snapshot)
{
    for (struct feed_change change; feed_next(frames->feed, &change);)
        for (const struct map_field *field = map_fields_of(frames->map, change.number); field;
             field = field->next_of_channel)
            review_field(frames, field, snapshot);
    while (next_refresh(frames) <= snapshot->now)
        make_due(frames, TAILQ_FIRST(&frames->resting));
    if (snapshot->now < frames->next_poll)
        return;
    frames->next_poll = snapshot->now + POLL_PERIOD;
    for (struct frame *frame = frames->frames; frame < frames->frames + frames->frame_count;
         frame++)
        for (size_t i = 0; frame->is_polled && i < frame->count; i++)
            review_field(frames, &frame->fields[i], snapshot);
}

bool mapped_frames_send(struct mapped_frames *frames,
                        bool (*send)(void *context, const struct can_message *message))
{
    if (!frames->map)
        return false;
    struct register_source snapshot = map_snapshot(frames->engine);
    find_due_frames(frames, &snapshot);
    struct frame *frame = TAILQ_FIRST(&frames->due);
    if (!frame)
        return false;
    struct can_message message = mapped_frame_blank(frames->map, frame->fields);
    struct sent_field now[CAN_MESSAGE_BYTES];
    for (size_t i = 0; i < frame->count; i++) {
        const struct map_field *field = &frame->fields[i];
        now[i] = read_field(frames, field, &snapshot);
        for (unsigned byte = 0; byte < map_types[field->type].bytes; byte++)
            message.data[field->byte + byte] = (uint8_t)(now[i].bits >> 8 * byte);
    }
    if (!send(frames->options.context, &message))
        return true;
    for (size_t i = 0; i < frame->count; i++)
        *sent_of(frames, &frame->fields[i]) = now[i];
    TAILQ_REMOVE(&frames->due, frame, entry);
    TAILQ_INSERT_TAIL(&frames->resting, frame, entry);
    frame->is_due = false;
    frame->sent = snapshot.now;
    return true;
}

nanos mapped_frames_deadline(const struct mapped_frames *frames)
{
    return MIN(next_refresh(frames), frames->next_poll);
}

static void add_frame(struct mapped_frames *frames, const struct map_field *first)
{
    struct frame *frame = &frames->frames[frames->frame_count++];
    *frame = (struct frame){
        .fields = first, .count = mapped_frame_fields(frames->map, first), .is_due = true};
    TAILQ_INSERT_TAIL(&frames->due, frame, entry);
    for (const struct map_field *field = first; field < first + frame->count; field++) {
        sent_of(frames, field)->frame = frame;
        frame->is_polled |= field->content > MAP_AGE;
        if (field->content <= MAP_AGE)
            feed_follow(frames->feed, field->number, FEED_READING | FEED_STATUS, 0);
    }
    if (frame->is_polled)
        frames->next_poll = 0;
}

struct mapped_frames *mapped_frames_new(struct engine *engine, const struct feed_options *options)
{
    struct mapped_frames *frames = NEW(struct mapped_frames);
    *frames = (struct mapped_frames){engine, .options = *options, .next_poll = NEVER};
    return frames;
}

void mapped_frames_restart(struct mapped_frames *frames, const struct site_map *map)
{
    feed_free(frames->feed);
    free(frames->frames);
    free(frames->sent);
    *frames = (struct mapped_frames){
        .engine = frames->engine, .map = map, .options = frames->options, .next_poll = NEVER};
    TAILQ_INIT(&frames->due);
    TAILQ_INIT(&frames->resting);
    if (!map)
        return;
    frames->feed = engine_subscribe(
        frames->engine,
        &(struct feed_options){.wake = frames->options.wake, .context = frames->options.context});
    frames->frames = xcalloc(map->count, sizeof *frames->frames);
    frames->sent = xcalloc(map->count, sizeof *frames->sent);
    FOR_MAPPED_FRAMES (first, map)
        add_frame(frames, first);
}

void mapped_frames_free(struct mapped_frames *frames)
{
    mapped_frames_restart(frames, NULL);
    free(frames);
}
