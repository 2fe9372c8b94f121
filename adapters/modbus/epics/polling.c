#include "adapters/modbus/epics/polling.h"

#include "gateway/base/text.h"

#define ROUND_RECORD "<ROUND>"

/* A coil that is written in one round is read in the next, and shown in the one after. */
enum { ROUNDS_UNTIL_SHOWN = 2 };

static const struct {
    const char *name;  /* of its record and of its event */
    unsigned pause_ms; /* after the step before; together they take half a round */
    bool needs_trust;
} steps[POLLING_STEPS] = {
    [SHOW_STATES] = {"<SHOW_STATES>", 0, true},
    [SHOW_VALUES] = {"<SHOW_VALUES>", 150, true},
    [SHOW_BUSY] = {"<SHOW_BUSY>", 200, true},
    [READ_COILS] = {"<READ_COILS>", 50, false},
    [READ_REGISTERS] = {"<READ_REGISTERS>", 100, false},
};

static void write_step(FILE *db, enum polling_step step)
{
    db_begin(db, "calcout", steps[step].name, "Posts the event of this name");
    db_field(db, "INPA", "%s", steps[step].needs_trust ? DB_PREFIX TRUST_RECORD : "1");
    db_field(db, "CALC", "A");
    db_field(db, "OOPT", "When Non-zero");
    db_field(db, "ODLY", "%g", steps[step].pause_ms / 1000.0);
    db_field(db, "OEVT", DB_PREFIX "%s", steps[step].name);
    if (step + 1 < POLLING_STEPS)
        db_field(db, "FLNK", DB_PREFIX "%s", steps[step + 1].name);
    db_end(db);
}

void polling_write_round(FILE *db)
{
    db_begin(db, "calc", TRUST_RECORD, "The last two checksums have matched");
    db_field(db, "INPA", DB_PREFIX MAP_RECORD ".SEVR");
    db_field(db, "CALC", "B:=C;C:=!A;B&&C");
    db_field(db, "LOLO", "0");
    db_field(db, "LLSV", "INVALID");
    db_field(db, "FLNK", DB_PREFIX ROUND_RECORD);
    db_end(db);

    db_begin(db, "calc", ROUND_RECORD, "Counts the rounds");
    db_field(db, "CALC", "VAL+1");
    db_field(db, "FLNK", DB_PREFIX "%s", steps[0].name);
    db_end(db);
    for (enum polling_step step = 0; step < POLLING_STEPS; step++)
        write_step(db, step);
}

void polling_scan_in(FILE *db, enum polling_step step)
{
    db_field(db, "SCAN", "Event");
    db_field(db, "EVNT", DB_PREFIX "%s", steps[step].name);
}

void polling_write_trigger(FILE *db, const char *port, enum polling_step step)
{
    char name[DB_NAME_SIZE];
    db_begin(db, "bo", text_format(name, sizeof name, "<%s>", port), "Makes this port read");
    db_field(db, "DTYP", "asynInt32");
    db_field(db, "OUT", "@asyn(%s)MODBUS_READ", port);
    polling_scan_in(db, step);
    db_end(db);
}

void polling_write_hold(FILE *db, const char *instrument)
{
    char stem[DB_NAME_SIZE], name[DB_NAME_SIZE];
    db_name(stem, instrument, "");
    db_begin(db, "calcout", db_name(name, instrument, ASKED_SUFFIX),
             "The round that shows the last ACQUIRE");
    db_field(db, "INPA", DB_PREFIX "%s:ACQUIRE", stem);
    db_field(db, "INPB", DB_PREFIX MAP_RECORD);
    db_field(db, "INPC", DB_PREFIX ROUND_RECORD);
    db_field(db, "CALC", "A&&B?C+%d:VAL", ROUNDS_UNTIL_SHOWN);
    db_field(db, "OOPT", "On Change");
    db_field(db, "OUT", DB_PREFIX "%s:BUSY.PROC", stem);
    db_end(db);

    db_begin(db, "calc", db_name(name, instrument, HOLD_SUFFIX), "That round has not come yet");
    db_field(db, "INPA", DB_PREFIX ROUND_RECORD);
    db_field(db, "INPB", DB_PREFIX "%s" ASKED_SUFFIX, stem);
    db_field(db, "CALC", "A<B");
    db_end(db);
}
