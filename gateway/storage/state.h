/* The files in `state_dir`. Each is in the configuration's syntax, and opens with a [state]
 * section that has the version of its format. */
#pragma once

#include "gateway/config/config.h"

enum { STATE_VERSION = 1 };

/* For the caller to free. */
char *state_path(const struct config *config, const char *name);

/* The file's sections; NULL if there is no state folder, no such file yet, or an error. `own`
 * collects the errors under the file's path. */
struct section *state_read(const struct config *config, const char *name, struct arena *arena,
                           struct diag *own);

/* Turns the errors in `own` into one in the configuration's `diag`. True if there were none. */
bool state_explain(const struct config *config, struct diag *own, struct diag *diag);

/* Makes the folder if need be, and replaces the file atomically, unless it has this text already.
 * Returns false and sets errno on failure. */
bool state_write(const struct config *config, const char *name, const char *text);

/* Removes the temporary files of writes that a kill interrupted. */
void state_remove_drafts(const struct config *config);
