/* Turns a script of the makers' Acquisifier into a configuration. It contacts nothing. */
#pragma once

#include "gateway/loader/load.h"

/* Returns the configuration's text, for the caller to free; or NULL, with an error in `diag`.
 * Each step and setting that is not carried over is in `diag` with its line. */
char *import_acquisifier(const char *script, size_t length, const struct catalogue *catalogue,
                         struct diag *diag);
