/* Rescues what a damaged history file still holds. */
#pragma once

#include "adapters/history/database.h"

/* Renames the file to `aside`, and opens a new one with all that could still be read. */
bool rebuild_file(struct history_database *database, const char *path, const char *aside);
