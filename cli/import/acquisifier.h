/* Turns a script of the makers' Acquisifier into a configuration. It contacts nothing. */
#pragma once

#include "gateway/loader/load.h"

/* Returns the configuration's text, for the caller to free; or NULL, with an error in `diag`.
 * Each kind of step and setting that is not carried over is in `diag`, with its first line and a
 * count. */
char *import_acquisifier(const char *script, size_t length, const struct catalogue *catalogue,
                         struct diag *diag);
