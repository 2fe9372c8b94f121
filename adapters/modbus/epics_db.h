/* The records that `lwgate export epics` writes for the EPICS modbus module. */
#pragma once

#include "adapters/common/registers/server.h"
#include "adapters/common/site_map.h"

/* The records of lwgate.db. */

/* Where records are written, and where their data is in a port of the EPICS modbus module. */
struct epics_link {
    FILE *db, *polling;
    const struct config *config;
    const struct register_settings *registers;
    const char *port;
    uint32_t offset; /* of the bit, or of the first register of a block's record */
};

/* Each writes the records of one object, by its number. */
void epics_status_records(const struct epics_link *link, uint32_t number);
void epics_channel_records(const struct epics_link *link, uint32_t number);
void epics_driver_record(const struct epics_link *link, uint32_t number);
void epics_acquire_record(const struct epics_link *link, uint32_t number);
void epics_busy_record(const struct epics_link *link, uint32_t number);

/* For a field of a `map_file`: the records that read it, and the one that writes it. */
void epics_mapped_input(const struct epics_link *link, const struct site_map *map,
                        const struct map_field *field);
void epics_mapped_output(const struct epics_link *link, const struct map_field *field);

/* The records of polling.db, which decide when the IOC reads and when it uses what it read.
 *
 * A reply does not say which map it is of. So the ports of the modbus module read only when told
 * to, between two readings of the map checksum, and records take a port's data only once both
 * readings have matched. Each reading of the checksum begins a round of the steps below.
 *
 * These records' names are in angle brackets, which no channel's can be. */

enum { ROUND_MS = 1000 };

/* Qualities are shown before values, which take their severity from them. A coil is read before the
 * channels and shown after them, so BUSY ends only when the new readings are there. */
enum polling_step {
    SHOW_STATES,
    SHOW_VALUES,
    SHOW_BUSY,
    READ_COILS,
    READ_REGISTERS,
    POLLING_STEPS
};

void polling_write_trigger(FILE *db, const char *port, enum polling_step step);
