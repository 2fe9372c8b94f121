/* What our EPICS records have in common, whether we serve them or an IOC loads them from the
 * exported files. A site can change from one to the other, and keep its screens. */
#pragma once

#include "proto/ca_value.h"
#include "proto/status.h"

/* A record's name has 60 characters: 12 for the prefix, this stem, and 8 for a suffix. */
enum { CA_STEM_LENGTH = 40 };

#define CA_USUAL_PREFIX "lwgate:"

/* EPICS takes a dot for the start of a field's name, so dots become colons. A name that this would
 * make ambiguous, or that is too long, is not plain: its stem ends in its hash. */
bool ca_is_plain_name(const char *name);
void ca_record_stem(const char *name, char out[CA_STEM_LENGTH + 1]);

/* A channel's limits; NaN for those that it lacks. */
struct ca_levels {
    double alarm_low, alarm_high, warn_low, warn_high;
};

#define CA_LEVELS_OF(limits)                                                           \
    ((struct ca_levels){(limits)->alarm_low, (limits)->alarm_high, (limits)->warn_low, \
                        (limits)->warn_high})

/* Alarm limits are HIGH and LOW. With a warning level they move out to HIHI and LOLO. */
void ca_set_alarm_limits(double limits[CA_LIMIT_COUNT], const struct ca_levels *levels);

/* Of a value beyond CA_HIHI, CA_HIGH, CA_LOW or CA_LOLO. */
enum ca_severity ca_limit_severity(enum ca_limit limit, const struct ca_levels *levels);

struct ca_alarm ca_channel_alarm(uint8_t status, const struct ca_levels *levels);
struct ca_alarm ca_quality_alarm(enum quality quality);
enum ca_severity ca_driver_severity(enum driver_state state);
