/* A channel's status byte, the same on every bus: alarm * 16 + quality. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum quality {
    QUALITY_UNUSED,
    QUALITY_GOOD,
    QUALITY_WAITING,
    QUALITY_STALE,
    QUALITY_LINK_DOWN,
    QUALITY_NO_DEVICE,
    QUALITY_OUT_OF_RANGE,
    QUALITY_NO_SIGNAL,
    QUALITY_STOPPED,
    QUALITY_COUNT
};

/* What a source gives for one channel. */
struct reading {
    double value;
    enum quality quality;
};

enum alarm {
    ALARM_NONE,
    ALARM_LOW,
    ALARM_HIGH,
    ALARM_INVALID,
    ALARM_WARN_LOW,
    ALARM_WARN_HIGH,
    ALARM_COUNT
};

enum { STATUS_ALL_WELL = 0x01, STATUS_UNUSED = 0x30 };

enum driver_state { DRIVER_NONE, DRIVER_UP, DRIVER_DOWN, DRIVER_BUSY };

enum health_bit {
    HEALTH_RUNNING = 1 << 0,
    HEALTH_LINK_DOWN = 1 << 1,
    HEALTH_NOT_GOOD = 1 << 2,
    HEALTH_ALARM = 1 << 3, /* or a warning */
    HEALTH_SIMULATED = 1 << 4,
    HEALTH_CLOCK_NOT_SET = 1 << 5,
    HEALTH_NOT_SAVED = 1 << 6, /* what operators have switched */
    HEALTH_RIVAL = 1 << 7,     /* another gateway runs one of the drivers */
};

/* The alarm is `invalid` whenever the quality is not good. */
static inline uint8_t status_byte(enum quality quality, enum alarm alarm)
{
    return (uint8_t)((quality == QUALITY_GOOD ? alarm : ALARM_INVALID) << 4 | quality);
}

static inline enum quality status_quality(uint8_t status)
{
    return (enum quality)(status & 15);
}

static inline enum alarm status_alarm(uint8_t status)
{
    return (enum alarm)(status >> 4);
}

/* A good value is beyond a limit, of either level. */
static inline bool alarm_is_raised(enum alarm alarm)
{
    return alarm != ALARM_NONE && alarm != ALARM_INVALID && alarm < ALARM_COUNT;
}

static inline bool alarm_is_warning(enum alarm alarm)
{
    return alarm == ALARM_WARN_LOW || alarm == ALARM_WARN_HIGH;
}

static inline bool alarm_is_low(enum alarm alarm)
{
    return alarm == ALARM_LOW || alarm == ALARM_WARN_LOW;
}

/* Each gives "unknown" for a number that has no name. */
const char *quality_name(enum quality quality);
const char *alarm_name(enum alarm alarm);
const char *driver_state_name(enum driver_state state);
