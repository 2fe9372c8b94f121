/* The status of a channel, of a source's channels together, and of the gateway and its buses, as
 * the API and the metrics give it. */
#pragma once

#include "gateway/engine/engine.h"

/* How much attention something needs, the most first. */
enum severity {
    SEVERITY_FAULT,
    SEVERITY_ALARM,
    SEVERITY_WARNING,
    SEVERITY_IDLE,
    SEVERITY_GOOD,
    SEVERITY_COUNT
};

const char *severity_name(enum severity severity);
enum severity severity_of(uint8_t status);

/* The quality, or for a good reading beyond a limit, a name such as "alarm-high". */
const char *state_name(uint8_t status);

enum { NAMED_CHANNELS = 6 };

struct status_summary {
    /* The channels that share a status, the most urgent first. There is always one. */
    struct status_group {
        uint8_t status;
        uint32_t count;
        const struct channel_config *first[NAMED_CHANNELS];
    } groups[QUALITY_COUNT + ALARM_COUNT];
    size_t group_count;
    bool inherits_fault; /* from a step of a cycle, or an input of a formula */
    nanos age;           /* of the oldest good reading, or else of the last one; NEVER if neither */
    nanos unix_time;     /* of the last good measurement, or NEVER */
};

/* A source with steps, or without channels, has one group with no channels. Its state is the worst
 * quality among its steps, or else "failed" if it gives a cause. Alarms stay with the steps. Those
 * of its own channels that have a problem come as further groups. */
void summarise_source(struct status_summary *summary, const struct engine *engine,
                      const struct source_config *source);

static inline uint8_t worst_status(const struct status_summary *summary)
{
    return summary->groups[0].status;
}

/* Whether any channel has that severity; for `good`, whether all have. An inherited fault does not
 * count, since the instrument that has it is counted. */
bool summary_has(const struct status_summary *summary, enum severity severity);

struct health_flag {
    enum health_bit bit;
    const char *name; /* NULL ends the table */
    const char *help;
};

extern const struct health_flag health_flags[];

enum { BUS_HEALTH_SIZE = 256 };

/* Returns false if the bus has a fault. */
bool bus_health(const struct bus *bus, char text[BUS_HEALTH_SIZE]);
