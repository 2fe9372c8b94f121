#include "adapters/history/chunk.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

enum kind { KIND_READING, KIND_GAP, KIND_SUMMARY };
enum {
    KIND_BITS = 2,
    NUMBER_BYTES = 8, /* at most, which makes 56 bits */
    POINT_BYTES = 3 * NUMBER_BYTES + 3 * sizeof(float),
    RUN_HEAD_BYTES = 3 * NUMBER_BYTES, /* with the chunk's own head */
};

/* Seven bits a byte, the lowest first. The top bit says that more follow. */
static uint8_t *put_number(uint8_t *out, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        *out++ = (uint8_t)(number | 0x80);
    *out++ = (uint8_t)number;
    return out;
}

static uint8_t *put_float(uint8_t *out, float value)
{
    put_le32(out, float_bits(value));
    return out + sizeof value;
}

/* Small steps in either direction become small numbers: 0, -1, 1, -2... */
static uint64_t fold_sign(millis step)
{
    return step < 0 ? 2 * (uint64_t)-step - 1 : 2 * (uint64_t)step;
}

static millis unfold_sign(uint64_t number)
{
    return number & 1 ? -(millis)(number / 2) - 1 : (millis)(number / 2);
}

static uint8_t *put_point(uint8_t *out, const struct history_point *point, millis previous)
{
    enum kind kind = point_is_gap(point) ? KIND_GAP
                     : point->count == 1 ? KIND_READING
                                         : KIND_SUMMARY;
    out = put_number(out, fold_sign(point->first - previous) << KIND_BITS | kind);
    if (kind == KIND_GAP)
        return put_number(out, point->quality);
    out = put_float(out, (float)point->mean);
    if (kind == KIND_READING)
        return out;
    out = put_float(put_float(out, point->min), point->max);
    return put_number(put_number(out, (uint64_t)(point->last - point->first)), point->count);
}

void chunk_add(struct chunk_writer *writer, uint32_t series, const struct history_points *points)
{
    if (points->count == 0)
        return;
    size_t needed = writer->length + RUN_HEAD_BYTES + points->count * POINT_BYTES;
    if (needed > writer->capacity) {
        writer->capacity = needed + needed / 2;
        writer->bytes = xrealloc(writer->bytes, writer->capacity, 1);
    }
    /* The head holds the points' length, so they are written first, and then moved up to it. */
    uint8_t *head = writer->bytes + writer->length, *body = head + RUN_HEAD_BYTES, *end = body;
    if (writer->length == 0) {
        writer->base = points->items->first;
        head = put_number(head, (uint64_t)writer->base);
    }
    for (size_t i = 0; i < points->count; i++)
        end = put_point(end, &points->items[i], i ? points->items[i - 1].first : writer->base);
    size_t length = (size_t)(end - body);
    head = put_number(put_number(head, series - writer->series), length);
    memmove(head, body, length);
    writer->length = (size_t)(head - writer->bytes) + length;
    writer->series = series;
}

void chunk_restart(struct chunk_writer *writer)
{
    writer->length = 0;
    writer->series = 0;
}

void chunk_writer_free(struct chunk_writer *writer)
{
    free(writer->bytes);
    *writer = (struct chunk_writer){0};
}

static bool get_number(struct chunk_reader *reader, const uint8_t *end, uint64_t *number)
{
    *number = 0;
    for (unsigned shift = 0; shift < 7 * NUMBER_BYTES && reader->at < end; shift += 7) {
        uint8_t byte = *reader->at++;
        *number |= (uint64_t)(byte & 0x7F) << shift;
        if (byte < 0x80)
            return true;
    }
    return false;
}

static bool get_float(struct chunk_reader *reader, float *value)
{
    if ((size_t)(reader->run_end - reader->at) < sizeof *value)
        return false;
    *value = float_from_bits(get_le32(reader->at));
    reader->at += sizeof *value;
    return true;
}

struct chunk_reader chunk_read(const uint8_t *bytes, size_t length)
{
    if (length == 0)
        return (struct chunk_reader){0};
    struct chunk_reader reader = {.at = bytes, .end = bytes + length};
    uint64_t base;
    reader.run_end = get_number(&reader, reader.end, &base) ? reader.at : reader.end;
    reader.base = (millis)base;
    return reader;
}

bool chunk_next_run(struct chunk_reader *reader)
{
    uint64_t step, length;
    reader->at = reader->run_end;
    if (!get_number(reader, reader->end, &step) || !get_number(reader, reader->end, &length) ||
        step > UINT32_MAX - reader->series || length > (size_t)(reader->end - reader->at))
        return false;
    reader->series += (uint32_t)step;
    reader->run_end = reader->at + length;
    reader->time = reader->base;
    return true;
}

static bool get_summary(struct chunk_reader *reader, struct history_point *point)
{
    uint64_t length, count;
    if (!get_float(reader, &point->min) || !get_float(reader, &point->max) ||
        !get_number(reader, reader->run_end, &length) ||
        !get_number(reader, reader->run_end, &count))
        return false;
    point->last += (millis)length;
    point->count = (uint32_t)count;
    return point->last < TIME_LIMIT_MS;
}

bool chunk_next_point(struct chunk_reader *reader, struct history_point *point)
{
    uint64_t head, quality;
    float value;
    if (!get_number(reader, reader->run_end, &head))
        return false;
    reader->time += unfold_sign(head >> KIND_BITS);
    if (reader->time < 0 || reader->time >= TIME_LIMIT_MS)
        return false;
    uint64_t kind = head & ((1u << KIND_BITS) - 1);
    if (kind == KIND_GAP) {
        bool whole = get_number(reader, reader->run_end, &quality);
        *point = point_of_gap(reader->time, (enum quality)(uint8_t)quality);
        return whole;
    }
    if (!get_float(reader, &value))
        return false;
    *point = point_of_reading(reader->time, value);
    return kind == KIND_READING || (kind == KIND_SUMMARY && get_summary(reader, point));
}
