#include "adapters/shm/recorder/recorder.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/common/command.h"
#include "gateway/base/log.h"
#include "gateway/config/config.h"
#include "proto/bytes.h"
#include "proto/status.h"

#define MAX_REST (25 * MILLISECOND)

enum { WAIT_MS = 100, BUFFER_BYTES = 1 << 18, MAX_ROW = 256 };

#define CELL_FOR(field) CSV_CELL_SIZE(sizeof((struct daqnet_channel *)0)->field)

struct track {
    struct daqnet_channel channel;
    char name[CELL_FOR(name)], unit[CELL_FOR(unit)]; /* as written */
    bool has_row;
    struct daqnet_reading last; /* of a slow channel */
    nanos last_time;            /* of its row */
    int64_t next_slot;          /* of a fast one; 0 if unknown */
};

struct tracks {
    struct track *items;
    size_t count;
};

struct recorder {
    struct daqnet *handle;
    char *const *globs;
    enum csv_style style;
    struct tracks slow, fast;
    bool must_choose; /* the tracks are those of an earlier run */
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
static void add_row(struct recorder *recorder, const struct track *track, nanos time,
                    const char *value, const char *quality, const char *alarm)
{
    if (recorder->used + MAX_ROW > sizeof recorder->buffer)
        flush(recorder);
    time = MAX(time, 0);
    char point = recorder->style == CSV_DECIMAL_COMMA ? ',' : '.';
    char next = csv_separator(recorder->style);
    int length = snprintf(recorder->buffer + recorder->used, MAX_ROW,
                          "%" PRId64 "%c%09" PRId64 "%c%s%c%s%c%s%c%s%c%s\n", time / SECOND, point,
                          time % SECOND, next, track->name, next, value, next, track->unit, next,
                          quality, next, alarm);
    recorder->used += (size_t)length;
}

static void add_gap(struct recorder *recorder, const struct track *track, nanos time,
                    const char *quality)
{
    add_row(recorder, track, time, "NaN", quality, alarm_name(ALARM_INVALID));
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
static nanos time_of_row(struct track *track, const struct daqnet_reading *reading)
{
    nanos now = clock_unix();
    nanos time = DAQNET_QUALITY(reading->status) == DAQNET_GOOD ? reading->time_ns : now;
    track->last_time = now > track->last_time ? MAX(time, track->last_time + MICROSECOND) : time;
    return track->last_time;
}

static void record_reading(struct recorder *recorder, struct track *track)
{
    struct daqnet_reading reading;
    int result = daqnet_read(recorder->handle, &track->channel, &reading);
    if (result == DAQNET_NEW_RUN)
        return;
    if (result != DAQNET_OK)
        reading.readings = track->last.readings;
    uint32_t readings = reading.readings - track->last.readings;
    if (track->has_row && !readings && reading.status == track->last.status)
        return;
    if (track->has_row && readings > 1)
        recorder->totals.missed_readings += readings - 1;
    track->has_row = true;
    track->last = reading;
    recorder->totals.readings++;
    enum quality quality = status_quality((uint8_t)reading.status);
    char text[24];
    add_row(recorder, track, time_of_row(track, &reading),
            format_value(reading.value, recorder->style, text), quality_name(quality),
            alarm_name(status_alarm((uint8_t)reading.status)));
}

static void record_samples(struct recorder *recorder, const struct track *track,
                           const struct daqnet_block *block)
{
    enum quality quality =
        block->status & DAQNET_BLOCK_OVER_RANGE ? QUALITY_OUT_OF_RANGE : QUALITY_GOOD;
    const char *alarm = alarm_name(status_alarm(status_byte(quality, ALARM_NONE)));
    for (uint32_t i = 0; i < block->count; i++) {
        char text[8];
        snprintf(text, sizeof text, "%d", block->samples[i]);
        add_row(recorder, track, block->start_ns + i * block->period_ns, text,
                quality_name(quality), alarm);
    }
}

/* A gap gets one row, at its start, however long it lasts. */
static void note_missed(struct recorder *recorder, struct track *track, uint32_t blocks)
{
    recorder->totals.missed_blocks += blocks;
    add_gap(recorder, track, track->next_slot ? track->next_slot * BLOCK_TIME : clock_unix(),
            "missed");
    track->next_slot += track->next_slot ? blocks : 0;
}

static void record_block(struct recorder *recorder, struct track *track, uint32_t missed)
{
    struct daqnet_block block;
    int result = daqnet_read_block(recorder->handle, &track->channel, &block);
    missed += result != DAQNET_OK;
    if (missed)
        note_missed(recorder, track, missed);
    if (result != DAQNET_OK)
        return;
    track->next_slot = block.slot + 1;
    if (block.status & DAQNET_BLOCK_INVALID) {
        recorder->totals.invalid_blocks++;
        add_gap(recorder, track, block.slot * BLOCK_TIME, "invalid");
    } else {
        recorder->totals.blocks++;
        record_samples(recorder, track, &block);
    }
}

static bool matches(const char *glob, const struct daqnet_channel *channel)
{
    return fnmatch(glob, channel->name, 0) == 0 || strcmp(glob, channel->short_name) == 0;
}

static void add_track(struct tracks *tracks, const struct daqnet_channel *channel, nanos last_time)
{
    if ((tracks->count & (tracks->count - 1)) == 0) /* doubles when full */
        tracks->items = xrealloc(tracks->items, 2 * tracks->count + 1, sizeof *tracks->items);
    struct track *track = &tracks->items[tracks->count++];
    *track = (struct track){.channel = *channel, .last_time = last_time};
    csv_cell(track->name, channel->name, CSV_REPLACE);
    csv_cell(track->unit, channel->unit, CSV_REPLACE);
}

static int choose(struct recorder *recorder)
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
            add_track(channel.fast ? &recorder->fast : &recorder->slow, &channel,
                      recorder->run_ended);
    }
    recorder->must_choose = result != DAQNET_NOT_FOUND;
    return recorder->must_choose ? result : DAQNET_OK;
}

static bool any_matches(const struct tracks *tracks, const char *glob)
{
    for (size_t i = 0; i < tracks->count; i++)
        if (matches(glob, &tracks->items[i].channel))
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

struct recorder *recorder_new(struct daqnet *handle, char *const *globs, enum csv_style style)
{
    struct recorder *recorder = NEW(struct recorder);
    recorder->handle = handle;
    recorder->globs = globs;
    recorder->style = style;
    int result = choose(recorder);
    if (result != DAQNET_OK)
        failure("cannot list the channels: %s; try again", daqnet_result_text(result));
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
static void end_tracks(struct recorder *recorder)
{
    const struct tracks *kinds[] = {&recorder->slow, &recorder->fast};
    if (!recorder->must_choose)
        recorder->run_ended = clock_unix();
    for (size_t kind = 0; kind < ARRAY_LEN(kinds); kind++)
        for (size_t i = 0; i < kinds[kind]->count; i++)
            add_gap(recorder, &kinds[kind]->items[i], recorder->run_ended,
                    quality_name(QUALITY_STALE));
    recorder->slow.count = recorder->fast.count = 0;
    recorder->must_choose = true;
}

static void lose_run(struct recorder *recorder, int result)
{
    end_tracks(recorder);
    if (result == DAQNET_FAULT && !recorder->gateway_away)
        log_warning("the gateway is not running; recording goes on when it is back");
    recorder->gateway_away |= result == DAQNET_FAULT;
}

static void take_up_run(struct recorder *recorder)
{
    if (choose(recorder) != DAQNET_OK) {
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
    /* Without a change, only the silence of a gateway that has died could show, as readings that
     * expire. That gets its rows once, together with its line in the log. */
    bool changed = result == DAQNET_OK;
    if (changed && recorder->must_choose)
        take_up_run(recorder);
    if (result == DAQNET_OK)
        result = record_blocks(recorder);
    if (result == DAQNET_FAULT || result == DAQNET_NEW_RUN)
        lose_run(recorder, result);
    nanos start = clock_now();
    for (size_t i = 0; i < recorder->slow.count; i++)
        if (changed || !recorder->slow.items[i].has_row)
            record_reading(recorder, &recorder->slow.items[i]);
    /* With many channels, looking at all of them after every reading would take a whole core. */
    nanos rest = MIN(20 * (clock_now() - start), MAX_REST);
    if (recorder->used)
        flush(recorder);
    if (rest > MILLISECOND)
        usleep((useconds_t)(rest / MICROSECOND));
    return !recorder->failed;
}
