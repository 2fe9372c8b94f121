#include "gateway/history/database.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "gateway/base/text.h"
#include "proto/names.h"

#define APPLICATION_ID 1280788296 /* "LWGH" */
#define FORMAT_VERSION 1
#define QUOTE(text) #text
#define AS_TEXT(macro) QUOTE(macro)

#define HIGHEST_ID (INT64_C(1) << 61)

enum { BUSY_TIMEOUT_MS = 200 };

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
    " ends INTEGER, width INTEGER, bytes INTEGER, series INTEGER);"
    "CREATE TABLE chunks (id INTEGER PRIMARY KEY, checksum INTEGER, points BLOB);"
    "PRAGMA application_id = " AS_TEXT(APPLICATION_ID) ";"
                                                       "PRAGMA user_version = " AS_TEXT(
                                                           FORMAT_VERSION) ";"
                                                                           "COMMIT;";

static void note(struct database *database, int code)
{
    if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE || !database_ok(database))
        return;
    bool from_system = code == SQLITE_CANTOPEN || code == SQLITE_IOERR;
    int cause = from_system ? sqlite3_system_errno(database->handle) : 0;
    text_format(database->error, sizeof database->error, "%s",
                cause ? strerror(cause) : sqlite3_errmsg(database->handle));
    /* Our statements are fixed, so in a sound file they meet no unknown column or repeated id. */
    database->damaged = code == SQLITE_CORRUPT || code == SQLITE_NOTADB || code == SQLITE_ERROR ||
                        code == SQLITE_CONSTRAINT;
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

void database_run(struct database *database, const char *sql)
{
    if (database_ok(database))
        note(database, sqlite3_exec(database->handle, sql, NULL, NULL, NULL));
}

sqlite3_stmt *database_prepare(struct database *database, const char *sql)
{
    sqlite3_stmt *statement = NULL;
    if (database_ok(database))
        note(database, sqlite3_prepare_v2(database->handle, sql, -1, &statement, NULL));
    return statement;
}

void database_bind(sqlite3_stmt *statement, const int64_t *values, size_t count)
{
    sqlite3_reset(statement);
    for (size_t i = 0; statement && i < count; i++)
        sqlite3_bind_int64(statement, (int)i + 1, values[i]);
}

bool database_step(struct database *database, sqlite3_stmt *statement)
{
    if (!database_ok(database))
        return false;
    int code = sqlite3_step(statement);
    note(database, code);
    return code == SQLITE_ROW;
}

int64_t database_number(struct database *database, const char *sql)
{
    sqlite3_stmt *statement = database_prepare(database, sql);
    int64_t number = database_step(database, statement) ? sqlite3_column_int64(statement, 0) : 0;
    sqlite3_finalize(statement);
    return number;
}

static void refuse(struct database *database, const char *cause)
{
    if (database_ok(database))
        text_format(database->error, sizeof database->error, "%s", cause);
}

bool database_open(struct database *database, const char *path)
{
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        refuse(database, "it is not a plain file");
    else
        note(database, sqlite3_open(path, &database->handle));
    if (!database_ok(database))
        return false;
    sqlite3_busy_timeout(database->handle, BUSY_TIMEOUT_MS);
    sqlite3_create_function(database->handle, "checksum", 2, SQLITE_UTF8, NULL, checksum_in_sql,
                            NULL, NULL);
    if (database_number(database, "SELECT count(*) FROM sqlite_master") == 0)
        database_run(database, schema);
    if (database_number(database, "PRAGMA application_id") != APPLICATION_ID)
        refuse(database, "it is another program's database");
    if (database_number(database, "PRAGMA user_version") != FORMAT_VERSION)
        refuse(database, "a later version of lwgate wrote it");
    database_run(database, settings);
    return database_ok(database);
}

void database_note_damage(struct database *database)
{
    database->damaged |= database_ok(database);
    refuse(database, "a checksum is wrong");
}

void database_close(struct database *database)
{
    sqlite3_close(database->handle);
    *database = (struct database){0};
}

static void copy_row(struct database *to, sqlite3_stmt *insert, sqlite3_stmt *row)
{
    sqlite3_reset(insert);
    for (int column = 0; column < sqlite3_column_count(row); column++)
        sqlite3_bind_value(insert, column + 1, sqlite3_column_value(row, column));
    database_step(to, insert);
}

static bool can_read_after(sqlite3_stmt *select, int64_t id)
{
    DATABASE_BIND(select, id);
    int code = sqlite3_step(select);
    return code == SQLITE_DONE || (code == SQLITE_ROW && sqlite3_column_int64(select, 0) > id);
}

/* Finds where a damaged stretch of a table ends, by jumps that double and then by halving. Returns
 * the id after which reading can go on, or 0 if there is none. */
static int64_t skip_damage(sqlite3_stmt *select, int64_t bad)
{
    int64_t jump = 1;
    for (; bad < HIGHEST_ID && !can_read_after(select, bad + jump); jump *= 2)
        bad += jump;
    if (bad >= HIGHEST_ID)
        return 0;
    while ((jump /= 2) > 0)
        if (!can_read_after(select, bad + jump))
            bad += jump;
    return bad + 1;
}

/* `select_sql` gives the rows after an id, in order. */
static void copy_table(sqlite3 *from, struct database *to, const char *select_sql,
                       const char *insert_sql)
{
    sqlite3_stmt *select = NULL, *insert = database_prepare(to, insert_sql);
    sqlite3_prepare_v2(from, select_sql, -1, &select, NULL);
    for (int64_t after = 0; select && database_ok(to);) {
        DATABASE_BIND(select, after);
        int code;
        while ((code = sqlite3_step(select)) == SQLITE_ROW &&
               sqlite3_column_int64(select, 0) > after) {
            after = sqlite3_column_int64(select, 0);
            copy_row(to, insert, select);
        }
        if (code == SQLITE_DONE || !(after = skip_damage(select, after)))
            break;
    }
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
}

static void salvage(struct database *database, const char *aside)
{
    sqlite3 *old = NULL;
    sqlite3_open_v2(aside, &old, SQLITE_OPEN_READONLY, NULL);
    /* Without this SQLite will not look at a file that has been cut short. */
    sqlite3_exec(old, "PRAGMA writable_schema = ON", NULL, NULL, NULL);
    database_run(database, "BEGIN");
    copy_table(old, database, "SELECT * FROM series WHERE id > ?",
               "INSERT OR IGNORE INTO series SELECT ?1, ?2, ?3, ?4"
               " WHERE ?4 = checksum(checksum(?1, ?2), ?3)");
    copy_table(old, database, "SELECT * FROM segments WHERE id > ?",
               "INSERT INTO segments VALUES (?, ?, ?, ?, ?, ?, ?)");
    copy_table(old, database, "SELECT * FROM chunks WHERE id > ?",
               "INSERT INTO chunks SELECT ?1, ?2, ?3 WHERE ?2 = checksum(?1, ?3)");
    /* A new series or segment must not take the id of a lost one, and so inherit its points. */
    database_run(database, "DELETE FROM chunks WHERE id >> 32 NOT IN (SELECT id FROM segments);"
                           "INSERT OR IGNORE INTO series SELECT max(id & 0xFFFFFFFF), '',"
                           " max(id & 0xFFFFFFFF), 0 FROM chunks HAVING count(*);"
                           "COMMIT");
    sqlite3_close(old);
}

bool database_rebuild(struct database *database, const char *path, const char *aside)
{
    database_close(database);
    if (rename(path, aside) != 0)
        refuse(database, strerror(errno));
    else if (database_open(database, path))
        salvage(database, aside);
    return database_ok(database);
}
