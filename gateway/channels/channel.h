/* One channel's latest reading, and how calibration and alarm limits turn a raw value into it. */
#pragma once

#include "gateway/config/channel.h"
#include "proto/status.h"

/* Why a channel is not good, where its quality does not say. From CAUSE_FIRST_TEXT on, the numbers
 * stand for texts that the table keeps. */
enum { CAUSE_NONE, CAUSE_OUTSIDE_TABLE, CAUSE_OUT_OF_SERVICE, CAUSE_FIRST_TEXT };

struct channel {
    const struct channel_config *config; /* NULL for an unused number */
    double value;                        /* as served: NaN unless good, or held by `hold_last` */
    nanos unix_time;                     /* of the last good measurement; 0 if there was none */
    nanos measured;                      /* the same moment, on the monotonic clock */
    nanos expires;                       /* when a good reading stops being so; otherwise NEVER */
    /* The Unix time of the reading if it is good, and otherwise of the change to this status. It
     * rises with each update, even where that dates a late reading later than its measurement.
     * Like `unix_time`, it moves with a correction of the wall clock. */
    nanos updated;
    /* A measurement that began before the last reload has the life that it began with. */
    nanos reloaded, max_age_before;
    uint32_t readings; /* finished measurements, good or not; wraps */
    /* For `alarm_delay`, in ticks of the monotonic clock: since when the good readings have been
     * beyond any limit on one side, and beyond the alarm limit there. */
    uint32_t beyond_since, beyond_alarm_since;
    uint8_t undelayed_alarm; /* what the last good value would have without that delay */
    uint8_t status;
    uint8_t last_alarm; /* of the last good value, so that the hysteresis outlasts a fault */
    uint8_t cause;
};

static inline bool channel_is_good(const struct channel *channel)
{
    return status_quality(channel->status) == QUALITY_GOOD;
}

/* A formula is out of service while any of its inputs is. */
static inline bool channel_is_in_service(const struct channel *channel)
{
    return channel->cause != CAUSE_OUT_OF_SERVICE;
}

/* Since the last good measurement, or NEVER. */
nanos channel_age(const struct channel *channel, nanos now);

/* Equal for two channels that give a raw value the same meaning. */
uint64_t channel_calibration(const struct channel_config *config);

/* The rest is for the table. */

/* Whether an adapter would show the same of both. Either may be NULL. */
bool channel_settings_equal(const struct channel_config *a, const struct channel_config *b);

/* One moment on both clocks. */
struct timestamp {
    nanos monotonic, unix_time;
};

struct timestamp timestamp_at(nanos monotonic);

/* The value for `updated` that follows `last`. */
nanos time_after(nanos last, nanos unix_time);

void channel_measure(struct channel *channel, struct reading reading, struct timestamp measured);

/* The same for a formula. Its age is that of its oldest input, but `alarm_delay` is timed by its
 * newest, which was measured at `newest` on the monotonic clock. */
void channel_compute(struct channel *channel, struct reading reading, struct timestamp measured,
                     nanos newest);

/* Sets a quality other than good. */
void channel_mark(struct channel *channel, enum quality quality);

/* `old` is the channel that had this name before a reload, or NULL. Its reading is kept if the
 * source and the calibration are as they were. Only a `max_age` in the file lengthens its life. */
struct channel channel_begin(const struct channel_config *config, const struct channel *old,
                             nanos unix_now);
