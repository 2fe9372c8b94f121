/* The text of an imported configuration. Each text is the caller's to free. */
#pragma once

#include "cli/import/cycle_plan.h"

char *layout_whole(const struct draft *draft, const struct cycle_plan *cycle);

/* Only these steps, with their drivers. */
char *layout_steps(struct draft_step *const *steps, size_t count);

/* The step whose section holds this line of the whole text, or NULL. */
struct draft_step *layout_step_at(const struct draft *draft, const char *text, unsigned line);
