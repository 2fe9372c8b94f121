/* The configuration of a channel: its name, calibration and alarm limits. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"
#include "gateway/config/limits.h"

/* When a channel is in alarm, and how it is shown. Most channels are alike, and share one. */
struct channel_limits {
    double alarm_low, alarm_high, warn_low, warn_high; /* NaN: none */
    double hysteresis;
    nanos alarm_delay;
    double deadband;                  /* for buses that push changes; see FEED_VALUE */
    double display_low, display_high; /* NaN: not given */
    double integer_scale;             /* for buses that serve integers */
    uint32_t precision;               /* digits after the point */
};

struct channel_config {
    const char *name, *unit, *description; /* never NULL */
    uint32_t number;
    bool hold_last;
    bool has_default_max_age; /* the file sets none */
    uint8_t output; /* the enum output of a head, that it shows; operations can set those */
    const struct source_config *source;
    const struct channel_use *uses;              /* in formulas; a list */
    const struct curve *curve;                   /* or NULL */
    const struct curve_settings *curve_settings; /* private to the loader */
    double scale, offset;
    const struct channel_limits *limits;
    nanos max_age; /* NEVER: none */
};

/* The first compares only the four alarm and warning limits. */
bool channel_thresholds_equal(const struct channel_limits *a, const struct channel_limits *b);
bool channel_limits_equal(const struct channel_limits *a, const struct channel_limits *b);
