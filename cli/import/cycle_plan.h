/* How a script's period and its steps that switch power become a [cycle]. */
#pragma once

#include "cli/import/draft.h"

struct cycle_plan {
    const char *name; /* NULL if the script needs no cycle */
    double period_seconds;
    bool cycles_power;

    /* The steps that kept it from doing as the script did, or NULL. */
    const struct draft_step *flowmeter, *voltmeter;
};

/* The draft's drivers must be marked as used or not. */
struct cycle_plan plan_cycle(const struct draft *draft, const char *name);

/* Says where the plan departs from the script. */
void remark_on_cycle(struct draft *draft, const struct cycle_plan *plan);
