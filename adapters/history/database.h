/* The SQLite file of the history: its tables, and calls that remember their first failure. So a
 * caller can go through its steps and look at `error` once. For one thread at a time. */
#pragma once

#include <sqlite3.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "adapters/history/batch.h"

enum { DATABASE_ERROR_SIZE = 200 };

#define DATABASE_APPLICATION_ID 0x4C574748 /* "LWGH" */

/* A zeroed one is closed. */
struct history_database {
    sqlite3 *handle;
    char error[DATABASE_ERROR_SIZE]; /* "" while all is well; after that, every call does nothing */
    bool damaged;                    /* the error is in the file's own bytes */
};

/* Opens the file, and makes it if there is none. False if it cannot be used; close it even so. */
bool database_open(struct history_database *database, const char *path);

/* Begins a transaction that writes, and in it brings a file of an earlier version up to date. It
 * waits only briefly for other programs, and only here. */
void database_begin_write(struct history_database *database);

/* Gives a duration to the segments of version 1, which have none. */
void database_estimate_durations(struct history_database *database);

/* Rolls back what has not been committed, and forgets the error. */
void database_close(struct history_database *database);

static inline bool database_ok(const struct history_database *database)
{
    return !database->error[0];
}

/* SQLite does not notice a changed byte, so rows carry this. In SQL it is checksum(seed, bytes). */
int64_t database_checksum(int64_t seed, const void *bytes, size_t length);

/* Takes the result of an SQLite call on the handle. A failure becomes the database's error. */
void database_check(struct history_database *database, int code);

/* Makes `cause` the database's error, unless it has one. */
void database_refuse(struct history_database *database, const char *cause);

void database_run(struct history_database *database, const char *sql);

/* NULL after a failure, which the calls below and sqlite3_finalize accept. */
sqlite3_stmt *database_prepare(struct history_database *database, const char *sql);

/* Readies a statement to run again, with these integers as its first parameters. */
void database_bind(sqlite3_stmt *statement, const int64_t *values, size_t count);
#define DATABASE_BIND(statement, ...)                        \
    database_bind(statement, (const int64_t[]){__VA_ARGS__}, \
                  sizeof((const int64_t[]){__VA_ARGS__}) / sizeof(int64_t))

/* Steps the statement. True if that gave a row. */
bool database_step(struct history_database *database, sqlite3_stmt *statement);

/* The first column of the first row, or 0. */
int64_t database_number(struct history_database *database, const char *sql);

/* A series is the history of one name in one unit. The file knows it by a number from 1 up. */

/* 0 if the file has no such series. */
uint32_t series_find(struct history_database *database, const char *name, const char *unit);

/* The channels that began a second series, because their unit changed. */
struct unit_changes {
    uint64_t count;
    char name[MAX_NAME + 1], old_unit[MAX_UNIT + 1], new_unit[MAX_UNIT + 1]; /* of the last */
};

/* Adds those that the file lacks. Returns the series of each channel number, or 0 for an unused
 * one, for the caller to free. */
uint32_t *series_register(struct history_database *database, const struct series_names *names,
                          struct unit_changes *changes);
