#include "proto/status.h"

#include "proto/bytes.h"

#define NAME_IN(names, index) ((unsigned)(index) < ARRAY_LEN(names) ? (names)[index] : "unknown")

const char *quality_name(enum quality quality)
{
    static const char *const names[] = {"unused",       "good",      "waiting",
                                        "stale",        "link-down", "no-device",
                                        "out-of-range", "no-signal", "stopped"};
    return NAME_IN(names, quality);
}

const char *alarm_name(enum alarm alarm)
{
    static const char *const names[] = {"none", "low", "high", "invalid", "warn-low", "warn-high"};
    return NAME_IN(names, alarm);
}

const char *driver_state_name(enum driver_state state)
{
    static const char *const names[] = {"none", "up", "down", "busy"};
    return NAME_IN(names, state);
}
