/* From the names that clients ask for to records and their fields, and back. */
#pragma once

#include "adapters/epics/records.h"

/* What a name stands for. EPICS calls it a process variable, or PV. */
struct pv_id {
    struct record_id record;
    const struct record_field *field;
};

struct pv_names;

/* Borrows both, so make a new one at a reload. */
struct pv_names *pv_names_new(const struct config *config, const char *prefix);
void pv_names_free(struct pv_names *names);

/* Most searches on a network are for other servers' names, so a miss costs little. */
bool pv_names_find(const struct pv_names *names, const char *name, struct pv_id *id);

const char *record_name(char out[RECORD_NAME_SIZE], const char *prefix, const char *object,
                        const struct record_kind *kind);

/* Reports the channels that would take the name of another record. */
void pv_names_check(const struct config *config, struct diag *diag);
