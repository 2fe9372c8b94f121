/* The records of lwgate.db. */
#pragma once

#include "adapters/common/registers/server.h"

/* Where records are written, and where their data is in a port of the EPICS modbus module. */
struct epics_link {
    FILE *db, *polling;
    const struct config *config;
    const struct register_settings *registers;
    const char *port;
    uint32_t offset; /* of the bit, or of the first register of a block's record */
};

/* Each writes the records of one thing, by its number. */
void epics_status_records(const struct epics_link *link, uint32_t number);
void epics_channel_records(const struct epics_link *link, uint32_t number);
void epics_driver_record(const struct epics_link *link, uint32_t number);
void epics_acquire_record(const struct epics_link *link, uint32_t number);
void epics_busy_record(const struct epics_link *link, uint32_t number);
