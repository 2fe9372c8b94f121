#include "adapters/shm/recorder.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/common/command.h"
#include "adapters/shm/lib/handle.h"
#include "gateway/base/log.h"
#include "gateway/config/instrument.h"
#include "proto/bytes.h"
#include "proto/status.h"

#define MAX_PAUSE (25 * MILLISECOND)

enum { WAIT_MS = 100, BUFFER_BYTES = 1 << 18, MAX_ROW = 256 };

#define CELL_FOR(field) CSV_CELL_SIZE(sizeof((struct daqnet_channel *)0)->field)

struct recorded_channel {
    struct daqnet_channel channel;
    char name[CELL_FOR(name)], unit[CELL_FOR(unit)]; /* as written */
    bool has_row;
    struct daqnet_reading last; /* of a slow channel */
    nanos last_time;            /* of its row */
    int64_t next_slot;          /* of a fast one; 0 if unknown */
};

struct channel_list {
    struct recorded_channel *items;
    size_t count;
};

struct recorder {
    struct daqnet *handle;
    char *const *globs;
    enum csv_style style;
    bool of_rehearsal;
    struct channel_list slow, fast;
    bool must_select; /* the channels are those of an earlier run */
    nanos run_ended;  /* the time of that run's last rows */
    bool gateway_away;
    struct recorder_totals totals;
    struct record_file *file;
    bool failed;
    size_t used;
    char buffer[BUFFER_BYTES];
};

static void flush(struct recorder *recorder)
{
    if (!recorder->failed)
        recorder->failed = !record_file_write(recorder->file, recorder->buffer, recorder->used);
    recorder->used = 0;
}

/* The quality follows the value, so that a row which is cut short is never good. */
static void add_row(struct recorder *recorder, const struct recorded_channel *recorded, nanos time,
                    const char *value, const char *quality, const char *alarm)
{
    if (recorder->used + MAX_ROW > sizeof recorder->buffer)
        flush(recorder);
    time = MAX(time, 0);
    char point = recorder->style == CSV_DECIMAL_COMMA ? ',' : '.';
    char next = csv_separator(recorder->style);
    int length = snprintf(recorder->buffer + recorder->used, MAX_ROW,
                          "%" PRId64 "%c%09" PRId64 "%c%s%c%s%c%s%c%s%c%s\n", time / SECOND, point,
                          time % SECOND, next, recorded->name, next, value, next, recorded->unit,
                          next, quality, next, alarm);
    recorder->used += (size_t)length;
}

static void add_gap(struct recorder *recorder, const struct recorded_channel *recorded, nanos time,
                    const char *quality)
{
    add_row(recorder, recorded, time, "NaN", quality, alarm_name(ALARM_INVALID));
}

/* The fewest digits that give the same float back. */
static const char *format_value(float value, enum csv_style style, char text[24])
{
    if (isnan(value))
        return "NaN";
    for (int digits = 7; digits <= 9; digits++) {
        snprintf(text, 24, "%.*g", digits, value);
        if (strtof(text, NULL) == value)
            break;
    }
    return csv_localise(text, style);
}

/* A reading may have been measured before the row of the gap that it ends. Only a wall clock that
 * was set back puts a channel's rows out of order. */
static nanos time_of_row(struct recorded_channel *recorded, const struct daqnet_reading *reading)
{
    nanos now = clock_unix();
    nanos time = DAQNET_QUALITY(reading->status) == DAQNET_GOOD ? reading->time_ns : now;
    recorded->last_time =
        now > recorded->last_time ? MAX(time, recorded->last_time + MICROSECOND) : time;
    return recorded->last_time;
}

static void record_reading(struct recorder *recorder, struct recorded_channel *recorded)
{
    struct daqnet_reading reading;
    int result = daqnet_read(recorder->handle, &recorded->channel, &reading);
    if (result == DAQNET_NEW_RUN)
        return;
    if (result != DAQNET_OK)
        reading.readings = recorded->last.readings;
    uint32_t readings = reading.readings - recorded->last.readings;
    /* A reload can give a formula another value without a new reading. */
    bool same_value = float_bits(reading.value) == float_bits(recorded->last.value);
    if (recorded->has_row && !readings && reading.status == recorded->last.status && same_value)
        return;
    if (recorded->has_row && reading.readings > recorded->last.readings)
        recorder->totals.missed_readings += readings - 1;
    recorded->has_row = true;
    recorded->last = reading;
    recorder->totals.readings++;
    enum quality quality = status_quality((uint8_t)reading.status);
    char text[24];
    add_row(recorder, recorded, time_of_row(recorded, &reading),
            format_value(reading.value, recorder->style, text), quality_name(quality),
            alarm_name(status_alarm((uint8_t)reading.status)));
}

static void record_samples(struct recorder *recorder, const struct recorded_channel *recorded,
                           const struct daqnet_block *block)
{
    enum quality quality =
        block->status & DAQNET_BLOCK_OVER_RANGE ? QUALITY_OUT_OF_RANGE : QUALITY_GOOD;
    const char *alarm = alarm_name(status_alarm(status_byte(quality, ALARM_NONE)));
    for (uint32_t i = 0; i < block->count; i++) {
        char text[8];
        snprintf(text, sizeof text, "%d", block->samples[i]);
        add_row(recorder, recorded, block->start_ns + i * block->period_ns, text,
                quality_name(quality), alarm);
    }
}

/* A gap gets one row, at its start, however long it lasts. */
static void note_missed(struct recorder *recorder, struct recorded_channel *recorded,
                        uint32_t blocks)
{
    recorder->totals.missed_blocks += blocks;
    add_gap(recorder, recorded,
            recorded->next_slot ? recorded->next_slot * BLOCK_TIME : clock_unix(), "missed");
    recorded->next_slot += recorded->next_slot ? blocks : 0;
}

static void record_block(struct recorder *recorder, struct recorded_channel *recorded,
                         uint32_t missed)
{
    struct daqnet_block block;
    int result = daqnet_read_block(recorder->handle, &recorded->channel, &block);
    missed += result != DAQNET_OK;
    if (missed)
        note_missed(recorder, recorded, missed);
    if (result != DAQNET_OK)
        return;
    recorded->next_slot = block.slot + 1;
    if (block.status & DAQNET_BLOCK_INVALID) {
        recorder->totals.invalid_blocks++;
        add_gap(recorder, recorded, block.slot * BLOCK_TIME, "invalid");
    } else {
        recorder->totals.blocks++;
        record_samples(recorder, recorded, &block);
    }
}

static bool matches(const char *glob, const struct daqnet_channel *channel)
{
    return fnmatch(glob, channel->name, 0) == 0 || strcmp(glob, channel->short_name) == 0;
}

static void add_channel(struct channel_list *list, const struct daqnet_channel *channel,
                        nanos last_time)
{
    if ((list->count & (list->count - 1)) == 0) /* doubles when full */
        list->items = xrealloc(list->items, 2 * list->count + 1, sizeof *list->items);
    struct recorded_channel *recorded = &list->items[list->count++];
    *recorded = (struct recorded_channel){.channel = *channel, .last_time = last_time};
    csv_cell(recorded->name, channel->name, CSV_REPLACE);
    csv_cell(recorded->unit, channel->unit, CSV_REPLACE);
}

static int select_channels(struct recorder *recorder)
{
    recorder->slow.count = recorder->fast.count = 0;
    struct daqnet_channel channel;
    int result;
    for (uint32_t i = 0; (result = daqnet_channel_at(recorder->handle, i, &channel)) == DAQNET_OK;
         i++) {
        bool wanted = !recorder->globs[0];
        for (char *const *glob = recorder->globs; *glob && !wanted; glob++)
            wanted = matches(*glob, &channel);
        if (wanted)
            add_channel(channel.fast ? &recorder->fast : &recorder->slow, &channel,
                        recorder->run_ended);
    }
    recorder->must_select = result != DAQNET_NOT_FOUND;
    return recorder->must_select ? result : DAQNET_OK;
}

static bool any_matches(const struct channel_list *list, const char *glob)
{
    for (size_t i = 0; i < list->count; i++)
        if (matches(glob, &list->items[i].channel))
            return true;
    return false;
}

static const char *unmatched_glob(const struct recorder *recorder)
{
    for (char *const *glob = recorder->globs; *glob; glob++)
        if (!any_matches(&recorder->slow, *glob) && !any_matches(&recorder->fast, *glob))
            return *glob;
    return NULL;
}

/* Why the run whose channels were just listed is not to be recorded; or NULL. */
static const char *run_refusal(const struct recorder *recorder)
{
    if ((recorder->handle->view.map.rehearsal != 0) == recorder->of_rehearsal)
        return NULL;
    return recorder->of_rehearsal
               ? "the gateway is no rehearsal, and --simulate records nothing else"
               : "the gateway is a rehearsal, whose values are made up; only --simulate records "
                 "those";
}

struct recorder *recorder_new(struct daqnet *handle, char *const *globs, enum csv_style style,
                              bool of_rehearsal)
{
    struct recorder *recorder = NEW(struct recorder);
    recorder->handle = handle;
    recorder->globs = globs;
    recorder->style = style;
    recorder->of_rehearsal = of_rehearsal;
    int result = select_channels(recorder);
    if (result != DAQNET_OK)
        failure("cannot list the channels: %s; try again", daqnet_result_text(result));
    else if (run_refusal(recorder))
        failure("%s", run_refusal(recorder));
    else if (unmatched_glob(recorder))
        failure("no channel matches '%s'; lwgate check lists the channels",
                unmatched_glob(recorder));
    else
        return recorder;
    recorder_free(recorder);
    return NULL;
}

void recorder_free(struct recorder *recorder)
{
    free(recorder->slow.items);
    free(recorder->fast.items);
    free(recorder);
}

/* Later releases may add columns, but never change the meaning of these. */
const char *recorder_header(const struct recorder *recorder)
{
    return recorder->style == CSV_DECIMAL_COMMA ? "time;channel;value;unit;quality;alarm\n"
                                                : "time,channel,value,unit,quality,alarm\n";
}

struct recorder_totals recorder_totals(const struct recorder *recorder)
{
    return recorder->totals;
}

/* Marks where a run's data ends, so that no last value seems to hold through the gap. */
static void end_channels(struct recorder *recorder)
{
    const struct channel_list *kinds[] = {&recorder->slow, &recorder->fast};
    if (!recorder->must_select)
        recorder->run_ended = clock_unix();
    for (size_t kind = 0; kind < ARRAY_LEN(kinds); kind++)
        for (size_t i = 0; i < kinds[kind]->count; i++)
            add_gap(recorder, &kinds[kind]->items[i], recorder->run_ended,
                    quality_name(QUALITY_STALE));
    recorder->slow.count = recorder->fast.count = 0;
    recorder->must_select = true;
}

static void end_run(struct recorder *recorder, int result)
{
    end_channels(recorder);
    if (result == DAQNET_FAULT && !recorder->gateway_away)
        log_warning("the gateway is not running; recording goes on when it is back");
    recorder->gateway_away |= result == DAQNET_FAULT;
}

static void begin_run(struct recorder *recorder)
{
    bool listed = select_channels(recorder) == DAQNET_OK;
    const char *refusal = listed ? run_refusal(recorder) : NULL;
    if (refusal)
        log_warning("nothing is recorded for now: %s", refusal);
    if (!listed || refusal) {
        recorder->slow.count = recorder->fast.count = 0;
        return;
    }
    log_info("the gateway %s; recording %zu channels",
             recorder->gateway_away ? "is back" : "has begun a new run",
             recorder->slow.count + recorder->fast.count);
    recorder->gateway_away = false;
    if (unmatched_glob(recorder))
        log_warning("no channel matches '%s' any more", unmatched_glob(recorder));
}

/* Returns the result of the wait that ended it. */
static int record_blocks(struct recorder *recorder)
{
    uint32_t missed;
    int result = daqnet_wait_block(recorder->handle, 0, &missed);
    /* At most two wait; more would mean that the file is slower than the data. */
    for (int taken = 1; result == DAQNET_OK; taken++) {
        for (size_t i = 0; i < recorder->fast.count; i++)
            record_block(recorder, &recorder->fast.items[i], missed);
        result = taken < 2 ? daqnet_wait_block(recorder->handle, 0, &missed) : DAQNET_TIMEOUT;
    }
    return result;
}

bool recorder_step(struct recorder *recorder, struct record_file *file)
{
    recorder->file = file;
    int result = daqnet_wait_change(recorder->handle, WAIT_MS);
    /* Read the channels only after a change. Otherwise the readings of a dead gateway would expire
     * one by one; end_run writes their rows once, together with the line in the log. */
    bool changed = result == DAQNET_OK;
    if (changed && recorder->must_select)
        begin_run(recorder);
    if (result == DAQNET_OK)
        result = record_blocks(recorder);
    if (result == DAQNET_FAULT || result == DAQNET_NEW_RUN)
        end_run(recorder, result);
    nanos start = clock_now();
    for (size_t i = 0; i < recorder->slow.count; i++)
        if (changed || !recorder->slow.items[i].has_row)
            record_reading(recorder, &recorder->slow.items[i]);
    /* With many channels, looking at all of them after every reading would take a whole core. */
    nanos pause_time = MIN(20 * (clock_now() - start), MAX_PAUSE);
    if (recorder->used)
        flush(recorder);
    if (pause_time > MILLISECOND)
        usleep((useconds_t)(pause_time / MICROSECOND));
    return !recorder->failed;
}
