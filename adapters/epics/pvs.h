/* All the open process variables, and how the engine's changes reach them. */
#pragma once

#include "adapters/epics/pv.h"

struct pvs;

struct pvs *pvs_new(struct engine *engine, const char *prefix);

/* Every PV must have been closed. */
void pvs_free(struct pvs *pvs);

bool pvs_has_name(const struct pvs *pvs, const char *name);

/* Makes the subscriptions due for all that has happened. This also follows by itself, a turn of
 * the loop later. */
void pvs_catch_up(struct pvs *pvs);

/* After a reload. A PV whose name is gone, or whose size has changed, is gone from then on.
 * Returns whether names may have come. */
bool pvs_follow_reload(struct pvs *pvs);

/* NULL for a name that we do not have. A PV is shared, and lives until its last close. */
struct pv *pv_open(struct pvs *pvs, const char *name);
struct pv *pv_hold(struct pv *pv);
void pv_close(struct pvs *pvs, struct pv *pv);

/* The value borrows from `view` and the engine. */
struct ca_value pv_read(struct pvs *pvs, struct pv *pv, struct record_view *view);
