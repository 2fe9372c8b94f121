#include "adapters/history/database.h"

#include <string.h>
#include <sys/stat.h>

#include "gateway/base/text.h"
#include "proto/names.h"

enum { FORMAT_VERSION = 2, BUSY_TIMEOUT_MS = 200 };

/* A rollback journal holds only the few pages that a batch changes, whereas a write-ahead log would
 * take every byte a second time. Debian's SQLite would also overwrite each freed page. */
static const char settings[] = "PRAGMA journal_mode = PERSIST;"
                               "PRAGMA journal_size_limit = 131072;"
                               "PRAGMA synchronous = FULL;"
                               "PRAGMA secure_delete = OFF;"
                               "PRAGMA cache_size = -512;";

static const char schema[] =
    "PRAGMA auto_vacuum = INCREMENTAL;"
    "BEGIN;"
    "CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL, unit TEXT NOT NULL,"
    " checksum INTEGER, UNIQUE (name, unit));"
    "CREATE TABLE segments (id INTEGER PRIMARY KEY, position INTEGER, begins INTEGER,"
    " ends INTEGER, width INTEGER, bytes INTEGER, series INTEGER, duration INTEGER);"
    "CREATE TABLE chunks (id INTEGER PRIMARY KEY, checksum INTEGER, points BLOB);"
    "PRAGMA application_id = 0x4C574748;"
    "PRAGMA user_version = 2;"
    "COMMIT;";

/* The errno of the last failed call on the file, or 0. */
static int file_errno(const struct history_database *database)
{
    int number = 0;
    if (database->handle)
        sqlite3_file_control(database->handle, "main", SQLITE_FCNTL_LAST_ERRNO, &number);
    return number;
}

void database_check(struct history_database *database, int code)
{
    if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE || !database_ok(database))
        return;
    /* Our statements are fixed, so in a sound file they meet no unknown column or repeated id. */
    bool looks_damaged = code == SQLITE_CORRUPT || code == SQLITE_NOTADB || code == SQLITE_ERROR ||
                         code == SQLITE_CONSTRAINT;
    /* Newer releases of SQLite report a file that has been cut short in this way. */
    looks_damaged |= code == SQLITE_IOERR &&
                     sqlite3_extended_errcode(database->handle) == SQLITE_IOERR_SHORT_READ;
    /* SQLite also calls a file corrupt when a read fails with EIO. */
    int cause = looks_damaged ? file_errno(database) : 0;
    if (!looks_damaged && (code == SQLITE_CANTOPEN || code == SQLITE_IOERR))
        cause = sqlite3_system_errno(database->handle);
    database_refuse(database, cause                 ? strerror(cause)
                              : code == SQLITE_BUSY ? "another program has locked it"
                                                    : sqlite3_errmsg(database->handle));
    database->damaged = looks_damaged && !cause;
}

int64_t database_checksum(int64_t seed, const void *bytes, size_t length)
{
    return (int64_t)(hash_bytes(HASH_START ^ (uint64_t)seed, bytes, length) >> 32);
}

static void checksum_in_sql(sqlite3_context *context, int count, sqlite3_value **arguments)
{
    const void *bytes = sqlite3_value_blob(arguments[1]);
    sqlite3_result_int64(context, database_checksum(sqlite3_value_int64(arguments[0]), bytes,
                                                    (size_t)sqlite3_value_bytes(arguments[1])));
}

void database_run(struct history_database *database, const char *sql)
{
    if (database_ok(database))
        database_check(database, sqlite3_exec(database->handle, sql, NULL, NULL, NULL));
}

sqlite3_stmt *database_prepare(struct history_database *database, const char *sql)
{
    sqlite3_stmt *statement = NULL;
    if (database_ok(database))
        database_check(database, sqlite3_prepare_v2(database->handle, sql, -1, &statement, NULL));
    return statement;
}

void database_bind(sqlite3_stmt *statement, const int64_t *values, size_t count)
{
    sqlite3_reset(statement);
    for (size_t i = 0; statement && i < count; i++)
        sqlite3_bind_int64(statement, (int)i + 1, values[i]);
}

bool database_step(struct history_database *database, sqlite3_stmt *statement)
{
    if (!database_ok(database))
        return false;
    int code = sqlite3_step(statement);
    database_check(database, code);
    return code == SQLITE_ROW;
}

int64_t database_number(struct history_database *database, const char *sql)
{
    sqlite3_stmt *statement = database_prepare(database, sql);
    int64_t number = database_step(database, statement) ? sqlite3_column_int64(statement, 0) : 0;
    sqlite3_finalize(statement);
    return number;
}

void database_refuse(struct history_database *database, const char *cause)
{
    if (database_ok(database))
        text_format(database->error, sizeof database->error, "%s", cause);
}

bool database_open(struct history_database *database, const char *path)
{
    struct stat status;
    bool exists = stat(path, &status) == 0;
    if (exists && !S_ISREG(status.st_mode))
        database_refuse(database, "it is not a plain file");
    else if (exists && status.st_size == 1) /* which SQLite would overwrite as empty */
        database_refuse(database, "it is not a history file");
    else
        database_check(database, sqlite3_open(path, &database->handle));
    if (!database_ok(database))
        return false;
    sqlite3_busy_timeout(database->handle, BUSY_TIMEOUT_MS);
    sqlite3_create_function(database->handle, "checksum", 2, SQLITE_UTF8, NULL, checksum_in_sql,
                            NULL, NULL);
    if (database_number(database, "SELECT count(*) FROM sqlite_master") == 0)
        database_run(database, schema);
    if (database_number(database, "PRAGMA application_id") != DATABASE_APPLICATION_ID)
        database_refuse(database, "it is another program's database");
    if (database_number(database, "PRAGMA user_version") > FORMAT_VERSION)
        database_refuse(database, "a later version of lwgate wrote it");
    database_run(database, settings);
    return database_ok(database);
}

/* Version 1 took a segment's age to be the time from its end to that of the last one. These
 * durations give no segment a greater age, so the upgrade thins nothing. */
void database_estimate_durations(struct history_database *database)
{
    database_run(
        database,
        "WITH reached AS (SELECT id, position, begins, min(max(ends) OVER (ORDER BY position, id),"
        " (SELECT ends FROM segments ORDER BY position DESC, id DESC)) AS time FROM segments),"
        " steps AS (SELECT id, time - lag(time, 1, begins) OVER (ORDER BY position, id) AS step"
        " FROM reached)"
        "UPDATE segments SET duration = (SELECT max(0, step) FROM steps WHERE steps.id = "
        "segments.id)"
        " WHERE duration IS NULL");
}

void database_begin_write(struct history_database *database)
{
    /* With a lesser lock, each page that leaves the cache would wait for readers again. */
    database_run(database, "BEGIN EXCLUSIVE");
    if (database_number(database, "PRAGMA user_version") < FORMAT_VERSION) {
        database_run(database,
                     "ALTER TABLE segments ADD COLUMN duration INTEGER; PRAGMA user_version = 2");
        database_estimate_durations(database);
    }
}

void database_close(struct history_database *database)
{
    sqlite3_close(database->handle);
    *database = (struct history_database){0};
}

/* Series */

#define CHECKSUM "checksum(checksum(id, ?1), ?2)"
#define SELECT_SERIES "SELECT id, checksum = " CHECKSUM " FROM series WHERE name = ?1 AND unit = ?2"
#define SELECT_OTHER_UNIT "SELECT unit FROM series WHERE name = ?1 AND unit != ?2 ORDER BY id DESC"
#define INSERT_SERIES                                 \
    "INSERT INTO series SELECT id, ?1, ?2, " CHECKSUM \
    " FROM (SELECT ifnull(max(id), 0) + 1 AS id FROM series)"

static bool run_for_series(struct history_database *database, sqlite3_stmt *statement,
                           const char *name, const char *unit)
{
    if (!database_ok(database))
        return false;
    sqlite3_reset(statement);
    sqlite3_bind_text(statement, 1, name, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 2, unit, -1, SQLITE_STATIC);
    return database_step(database, statement);
}

static uint32_t look_up(struct history_database *database, sqlite3_stmt *select, const char *name,
                        const char *unit)
{
    if (!run_for_series(database, select, name, unit))
        return 0;
    if (!sqlite3_column_int(select, 1)) {
        database_refuse(database, "a checksum is wrong");
        database->damaged = true;
    }
    return (uint32_t)sqlite3_column_int64(select, 0);
}

uint32_t series_find(struct history_database *database, const char *name, const char *unit)
{
    sqlite3_stmt *select = database_prepare(database, SELECT_SERIES);
    uint32_t series = look_up(database, select, name, unit);
    sqlite3_finalize(select);
    return series;
}

uint32_t *series_register(struct history_database *database, const struct series_names *names,
                          struct unit_changes *changes)
{
    uint32_t *series = xcalloc(names->span, sizeof *series);
    sqlite3_stmt *select = database_prepare(database, SELECT_SERIES);
    sqlite3_stmt *insert = database_prepare(database, INSERT_SERIES);
    sqlite3_stmt *other = database_prepare(database, SELECT_OTHER_UNIT);
    for (uint32_t number = 0; number < names->span; number++) {
        const struct series_name *channel = &names->channels[number];
        if (!channel->name)
            continue;
        series[number] = look_up(database, select, channel->name, channel->unit);
        if (series[number])
            continue;
        if (run_for_series(database, other, channel->name, channel->unit)) {
            changes->count++;
            text_format(changes->name, sizeof changes->name, "%s", channel->name);
            text_format(changes->new_unit, sizeof changes->new_unit, "%s", channel->unit);
            text_format(changes->old_unit, sizeof changes->old_unit, "%s",
                        (const char *)sqlite3_column_text(other, 0));
            text_make_printable(changes->old_unit);
        }
        run_for_series(database, insert, channel->name, channel->unit);
        series[number] = (uint32_t)sqlite3_last_insert_rowid(database->handle);
    }
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
    sqlite3_finalize(other);
    return series;
}
