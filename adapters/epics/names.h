/* From the names that clients ask for to records and their fields, and back. */
#pragma once

#include "adapters/epics/fields.h"

/* What a name stands for. EPICS calls it a process variable, or PV. */
struct pv_id {
    struct record record;
    const struct field *field;
    bool as_characters; /* the name ends in `$` */
};

struct names;

/* Borrows both, so make a new one at a reload. */
struct names *names_new(const struct config *config, const char *prefix);
void names_free(struct names *names);

/* Most searches on a network are for other servers' names, so a miss costs little. */
bool names_find(const struct names *names, const char *name, struct pv_id *id);

const char *record_name(char out[RECORD_NAME_SIZE], const char *prefix, const char *owner,
                        const struct record_kind *kind);

/* Reports the channels that would take the name of another record. */
void names_check(const struct config *config, struct diag *diag);
