#include "adapters/history/batch.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/config/channel.h"
#include "proto/bytes.h"
#include "proto/names.h"

_Static_assert(MAX_CHANNELS <= UINT16_MAX, "an entry holds a channel's number in 16 bits");

enum {
    SMALL_BATCH_ENTRIES = 4096,
    BATCH_OVERHEAD_ENTRIES = 16, /* so that a queue of empty batches has a bound too */
};

struct series_names *series_names_new(uint32_t span)
{
    struct series_names *names = NEW(struct series_names);
    names->references = 1;
    names->span = span;
    names->channels = xcalloc(span, sizeof *names->channels);
    names->bytes = span * sizeof *names->channels;
    return names;
}

void series_names_set(struct series_names *names, uint32_t number, const char *name,
                      const char *unit)
{
    const char *previous = number ? names->channels[number - 1].unit : NULL;
    bool same_unit = previous && strcmp(previous, unit) == 0;
    names->channels[number] =
        (struct series_name){arena_text(&names->texts, name, strlen(name)),
                             same_unit ? previous : arena_text(&names->texts, unit, strlen(unit))};
    names->bytes += strlen(name) + 1;
}

struct series_names *series_names_of(const struct config *config)
{
    struct series_names *names = series_names_new(config->channel_span);
    for (uint32_t number = 0; number < names->span; number++) {
        const struct channel_config *channel = config_channel(config, number);
        if (channel)
            series_names_set(names, number, channel->name, channel->unit);
    }
    return names;
}

static bool is_series(const struct series_name *series, const char *name, const char *unit)
{
    if (!series->name || !name)
        return series->name == name;
    return strcmp(series->name, name) == 0 && strcmp(series->unit, unit) == 0;
}

bool series_names_equal(const struct series_names *a, const struct series_names *b)
{
    bool equal = a->span == b->span;
    for (uint32_t number = 0; equal && number < a->span; number++)
        equal = is_series(&a->channels[number], b->channels[number].name, b->channels[number].unit);
    return equal;
}

struct series_names *series_names_retain(struct series_names *names)
{
    names->references++;
    return names;
}

void series_names_release(struct series_names *names)
{
    if (!names || --names->references)
        return;
    arena_free(&names->texts);
    free(names->channels);
    free(names);
}

struct history_batch *batch_new(struct series_names *names)
{
    struct history_batch *batch = NEW(struct history_batch);
    batch->names = series_names_retain(names);
    return batch;
}

void batch_free(struct history_batch *batch)
{
    series_names_release(batch->names);
    free(batch->entries);
    free(batch);
}

void batch_add(struct history_batch *batch, struct batch_entry entry)
{
    if (batch->count == batch->capacity) {
        batch->capacity = MAX(2 * batch->capacity, (size_t)64);
        batch->entries = xrealloc(batch->entries, batch->capacity, sizeof entry);
    }
    batch->entries[batch->count++] = entry;
    batch->ends = MAX(batch->ends, entry.time);
}

struct history_point batch_point(const struct batch_entry *entry)
{
    return entry->quality == QUALITY_GOOD ? point_of_reading(entry->time, entry->value)
                                          : point_of_gap(entry->time, entry->quality);
}

/* Queues */

struct history_batch *batches_pop(struct batch_queue *queue)
{
    struct history_batch *batch = STAILQ_FIRST(queue);
    if (batch)
        STAILQ_REMOVE_HEAD(queue, link);
    return batch;
}

void batches_clear(struct batch_queue *queue)
{
    for (struct history_batch *batch; (batch = batches_pop(queue));)
        batch_free(batch);
}

size_t batches_entries(const struct batch_queue *queue)
{
    size_t entries = 0;
    const struct history_batch *batch;
    STAILQ_FOREACH(batch, queue, link)
    entries += batch->count;
    return entries;
}

static bool is_too_long(const struct batch_queue *queue)
{
    size_t entries = 0, name_bytes = 0;
    const struct series_names *names = NULL;
    const struct history_batch *batch;
    STAILQ_FOREACH(batch, queue, link)
    {
        entries += batch->count + BATCH_OVERHEAD_ENTRIES;
        name_bytes += batch->names == names ? 0 : batch->names->bytes;
        names = batch->names;
    }
    return entries > QUEUE_MAX_ENTRIES || name_bytes > QUEUE_MAX_NAME_BYTES;
}

static bool can_join(const struct history_batch *last, const struct history_batch *next)
{
    return last->names == next->names && !next->follows_break && !last->saved &&
           last->count + next->count <= SMALL_BATCH_ENTRIES;
}

void batches_move(struct batch_queue *to, struct batch_queue *from)
{
    for (struct history_batch *batch; (batch = batches_pop(from));)
        STAILQ_INSERT_TAIL(to, batch, link);
}

size_t batches_push(struct batch_queue *queue, struct history_batch *batch)
{
    struct history_batch *last = STAILQ_FIRST(queue);
    while (last && STAILQ_NEXT(last, link))
        last = STAILQ_NEXT(last, link);
    if (last && can_join(last, batch)) {
        for (size_t i = 0; i < batch->count; i++)
            batch_add(last, batch->entries[i]);
        last->ends = MAX(last->ends, batch->ends);
        last->duration += batch->duration;
        batch_free(batch);
    } else {
        STAILQ_INSERT_TAIL(queue, batch, link);
        last = batch;
    }
    if (last->count)
        last->entries =
            xrealloc(last->entries, last->capacity = last->count, sizeof *last->entries);
    size_t dropped = 0;
    while (STAILQ_FIRST(queue) != last && is_too_long(queue)) {
        struct history_batch *oldest = batches_pop(queue);
        STAILQ_FIRST(queue)->follows_break = true;
        dropped += oldest->count;
        batch_free(oldest);
    }
    return dropped;
}

void batches_select(const struct history_batch *first, const char *name, const char *unit,
                    struct batch_queue *copies)
{
    const struct series_names *names = NULL;
    uint32_t number = 0;
    for (const struct history_batch *batch = first; batch; batch = STAILQ_NEXT(batch, link)) {
        if (batch == first || batch->names != names) {
            names = batch->names;
            for (number = 0;
                 number < names->span && !is_series(&names->channels[number], name, unit);)
                number++;
        }
        struct history_batch *copy = batch_new(batch->names);
        copy->ends = batch->ends;
        copy->follows_break = batch->follows_break;
        for (size_t i = 0; i < batch->count; i++)
            if (batch->entries[i].number == number)
                batch_add(copy, batch->entries[i]);
        STAILQ_INSERT_TAIL(copies, copy, link);
    }
}

/* The pending file */

#define PENDING_MAGIC "lwgate pending 1"

enum {
    FOLLOWS_BREAK = 1,
    HAS_NAMES = 2,
    TIME_BYTES = 6,
    CHECKSUM_BYTES = 8,
    MAX_PENDING_BYTES = 128 << 20
};

static void put(FILE *out, uint64_t number, int bytes)
{
    for (; bytes-- > 0; number >>= 8)
        putc_unlocked((int)(number & 0xFF), out);
}

static void put_text(FILE *out, const char *text)
{
    fputs(text ? text : "", out);
    put(out, 0, 1);
}

static void put_batch(FILE *out, const struct history_batch *batch, bool with_names)
{
    put(out, (batch->follows_break ? FOLLOWS_BREAK : 0) | (with_names ? HAS_NAMES : 0), 1);
    if (with_names)
        put(out, batch->names->span, 2);
    for (uint32_t number = 0; with_names && number < batch->names->span; number++) {
        put_text(out, batch->names->channels[number].name);
        put_text(out, batch->names->channels[number].unit);
    }
    put(out, (uint64_t)batch->ends, TIME_BYTES);
    put(out, (uint64_t)batch->duration, TIME_BYTES);
    put(out, batch->count, 4);
    for (size_t i = 0; i < batch->count; i++) {
        put(out, (uint64_t)batch->entries[i].time, TIME_BYTES);
        put(out, float_bits(batch->entries[i].value), 4);
        put(out, batch->entries[i].number, 2);
        put(out, batch->entries[i].quality, 1);
    }
}

bool batches_save(const struct batch_queue *queue, const char *path)
{
    char *bytes;
    size_t length;
    FILE *out = xmemstream(&bytes, &length);
    put_text(out, PENDING_MAGIC);
    const struct series_names *names = NULL;
    const struct history_batch *batch;
    STAILQ_FOREACH(batch, queue, link)
    {
        put_batch(out, batch, batch->names != names);
        names = batch->names;
    }
    fflush(out);
    put(out, hash_bytes(HASH_START, bytes, length), CHECKSUM_BYTES);
    bool whole = !ferror(out);
    bool saved = fclose(out) == 0 && whole && file_replace(path, bytes, length);
    free(bytes);
    return saved;
}

struct reader {
    const char *at, *end;
    bool failed;
};

static uint64_t get(struct reader *in, int bytes)
{
    uint64_t number = 0;
    in->failed |= in->end - in->at < bytes;
    for (int i = 0; !in->failed && i < bytes; i++)
        number |= (uint64_t)(uint8_t)*in->at++ << 8 * i;
    return number;
}

static const char *get_text(struct reader *in)
{
    const char *text = in->at;
    while (get(in, 1))
        continue;
    return in->failed ? "" : text;
}

static struct series_names *get_names(struct reader *in)
{
    struct series_names *names = series_names_new((uint32_t)get(in, 2));
    for (uint32_t number = 0; number < names->span; number++) {
        const char *name = get_text(in), *unit = get_text(in);
        if (*name)
            series_names_set(names, number, name, unit);
    }
    return names;
}

static struct history_batch *get_batch(struct reader *in, struct series_names **names)
{
    uint64_t flags = get(in, 1);
    if (flags & HAS_NAMES || !*names) {
        series_names_release(*names);
        *names = get_names(in);
    }
    struct history_batch *batch = batch_new(*names);
    batch->saved = true;
    batch->follows_break = flags & FOLLOWS_BREAK;
    batch->ends = (millis)get(in, TIME_BYTES);
    batch->duration = (millis)get(in, TIME_BYTES);
    for (uint64_t count = get(in, 4); count && !in->failed; count--) {
        struct batch_entry entry = {.time = (millis)get(in, TIME_BYTES)};
        entry.value = float_from_bits((uint32_t)get(in, 4));
        entry.number = (uint16_t)get(in, 2);
        entry.quality = (uint8_t)get(in, 1);
        in->failed |= entry.number >= (*names)->span || !(*names)->channels[entry.number].name;
        batch_add(batch, entry);
    }
    return batch;
}

bool batches_load(struct batch_queue *queue, const char *path)
{
    size_t length;
    char *bytes = file_read(path, MAX_PENDING_BYTES, &length);
    if (!bytes)
        return false;
    size_t body = length - MIN(length, (size_t)CHECKSUM_BYTES);
    struct reader in = {bytes, bytes + body, false}, tail = {in.end, bytes + length, false};
    in.failed = get(&tail, CHECKSUM_BYTES) != hash_bytes(HASH_START, bytes, body);
    bool is_ours = strcmp(get_text(&in), PENDING_MAGIC) == 0;
    struct series_names *names = NULL;
    while (is_ours && !in.failed && in.at < in.end) {
        struct history_batch *batch = get_batch(&in, &names);
        STAILQ_INSERT_TAIL(queue, batch, link);
    }
    series_names_release(names);
    free(bytes);
    if (is_ours && !in.failed)
        return true;
    batches_clear(queue);
    errno = EBADMSG;
    return false;
}
