/* Writes records in the syntax of an EPICS database file. */
#pragma once

#include <stdio.h>

#include "proto/ca_record.h"

#define DB_PREFIX "$(P=" CA_USUAL_PREFIX ")"

enum { DB_NAME_SIZE = CA_STEM_LENGTH + 8 + 1 };

/* The record of a channel, instrument or driver, without the prefix. Returns `out`. */
const char *db_name(char out[DB_NAME_SIZE], const char *owner, const char *suffix);

void db_begin(FILE *db, const char *type, const char *name, const char *description);
void db_end(FILE *db);

void db_field(FILE *db, const char *name, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* For what a user wrote. It is cut to `limit` bytes, which is at most 39. */
void db_text_field(FILE *db, const char *name, const char *text, size_t limit);
