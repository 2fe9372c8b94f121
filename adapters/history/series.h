/* A series is the history of one name in one unit. The file knows it by a number from 1 up. */
#pragma once

#include "adapters/history/batch.h"
#include "adapters/history/database.h"

/* 0 if the file has no such series. */
uint32_t series_find(struct database *database, const char *name, const char *unit);

/* Adds those that the file lacks. Returns the series of each channel number, or 0 for an unused
 * one, for the caller to free. */
uint32_t *series_register(struct database *database, const struct roster *roster);
