/* The records of polling.db, which decide when the IOC reads and when it believes what it read.
 *
 * A reply does not say which map it is of. So the ports of the modbus module read only when told
 * to, between two readings of the map checksum, and records take a port's data only once both
 * readings have matched. Each reading of the checksum begins a round of the steps below.
 *
 * These records' names are in angle brackets, which no channel's can be. */
#pragma once

#include "adapters/modbus/epics/db.h"

#define MAP_RECORD "MAP_OK"
#define TRUST_RECORD "<TRUST>" /* INVALID unless the ports' data is of the exported map */
#define ASKED_SUFFIX ":<ASKED>"
#define ASKED_MAP_FIELD ".B" /* its copy of MAP_OK */
#define HOLD_SUFFIX ":<HOLD>"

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

void polling_write_round(FILE *db);

/* The fields that make a record process in that step. */
void polling_scan_in(FILE *db, enum polling_step step);

void polling_write_trigger(FILE *db, const char *port, enum polling_step step);

/* What keeps an instrument's BUSY at 1 from a put to ACQUIRE until its coil has been read again. */
void polling_write_hold(FILE *db, const char *instrument);
