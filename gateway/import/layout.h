/* The text of an imported configuration. Each text is the caller's to free. */
#pragma once

#include "gateway/import/cycle_plan.h"

char *layout_whole(const struct draft *draft, const struct cycle_plan *cycle);

/* One step with its drivers. */
char *layout_step_alone(const struct draft_step *step);

/* The step whose section holds this line of the whole text, or NULL. */
struct draft_step *layout_step_at(const struct draft *draft, const char *text, unsigned line);
