/* The configuration that a script amounts to: its steps as sections, and the cycle that runs them.
 * The loader is the judge of all of it, so what is printed passes `lwgate check`. */
#pragma once

#include "cli/import/drivers.h"
#include "cli/import/remarks.h"
#include "gateway/loader/load.h"

struct draft_step {
    struct draft_step *next;
    const char *script_name;
    unsigned line;        /* in the script */
    const char *obstacle; /* why it is left out; then the rest need not be set */

    const char *type;
    const char *keys;                               /* whole lines */
    struct imported_driver *driver, *source_driver; /* the second may be NULL */

    /* Set by the draft. */
    const char *name;
    uint32_t channel_count;
};

/* Set the first two, and zero the rest. */
struct draft {
    const struct catalogue *catalogue;
    struct remarks *remarks;

    struct driver_list drivers;
    bool has_period;
    double period_seconds;
    const char *results; /* the file, or NULL */

    struct arena arena;
    struct name_index names;
    struct draft_step *first, *last;
};

/* Copies the step. If it has an obstacle, or the loader refuses it in the end, it is reported and
 * becomes a comment. */
void draft_add(struct draft *draft, struct draft_step step);

/* The text, for the caller to free; or NULL, with an error in `diag`. */
char *draft_finish(struct draft *draft, struct diag *diag);

void draft_free(struct draft *draft);
