/* What SEDAC has beyond reads and writes: the common pulse, the analog switch and requests. Their
 * registers lie in a gap of the register space. */
#pragma once

#include "adapters/common/registers/server.h"
#include "proto/sedac.h"

enum {
    SEDAC_REGISTERS = SEDAC_CRATES * SEDAC_SUBADDRESSES,
    SEDAC_CHANNELS = 1798, /* whose records lie within those */
    MONITOR_RECORD = 16,   /* a copy of the selected channel's */
    MONITOR_CHANNEL = 20,
    ARM = 24,
    DISARM = 25,
    NO_CHANNEL = UINT16_MAX,
};

struct modules {
    const struct register_server *server;
    struct feed *feed;
    uint16_t monitored;
    uint16_t armed_count;
    bool armed[MAX_INSTRUMENTS];
    struct {
        uint8_t alarm;
        bool requesting;
    } channels[SEDAC_CHANNELS];
};

void modules_start(struct modules *modules, const struct register_server *server);
void modules_stop(struct modules *modules);

/* Reads words of one channel's record or of one field, in the register space or our own. */
void modules_read(struct modules *modules, uint32_t first, uint32_t count, uint16_t *words);

/* Each returns whether a module responds. */
bool modules_write(struct modules *modules, uint32_t address, uint16_t word, const char *peer);
bool modules_switch(struct modules *modules, uint32_t address);

/* Finds the lowest requester in `crates`, which has a bit for each. */
bool modules_collect(struct modules *modules, uint32_t crates, uint16_t *address);

void modules_pulse(const struct modules *modules);

/* What an address holds, with the monitor counted as a channel's record. */
struct register_place modules_place(uint32_t address);
