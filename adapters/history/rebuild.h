/* Replaces a damaged history file by a new one with all that can still be read of it. */
#pragma once

#include "adapters/history/database.h"

/* The damaged file is kept under its name and this. */
#define DAMAGED_SUFFIX ".damaged"

/* The file must be closed. It is replaced only once the new one is complete. So on failure, which
 * includes a file that never was a history, it is as it was, and `error` has the reason. */
bool rebuild_file(const char *path, char error[DATABASE_ERROR_SIZE]);
