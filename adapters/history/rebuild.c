#include "adapters/history/rebuild.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "adapters/history/segments.h"

#define MAX_ID (INT64_C(1) << 61)

enum { PAGE_COUNT_OFFSET = 28, PAGE_COUNT_BYTES = 4, ROOT_MAP_BYTES = 20 };

static void copy_row(struct history_database *to, sqlite3_stmt *insert, sqlite3_stmt *row)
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
    for (; bad < MAX_ID && !can_read_after(select, bad + jump); jump *= 2)
        bad += jump;
    if (bad >= MAX_ID)
        return 0;
    while ((jump /= 2) > 0)
        if (!can_read_after(select, bad + jump))
            bad += jump;
    return bad + 1;
}

/* `select_sql` gives the rows after an id, in order. */
static void copy_table(sqlite3 *from, struct history_database *to, const char *select_sql,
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

/* Each batch rewrites the first page, and SQLite reads nothing without it. But it only says where
 * the tables begin, so that of an empty history will do. The second page starts with a map of
 * those beginnings, which tells our file from a stranger that must not be written to. */
static void replace_first_page(struct history_database *empty, const char *aside)
{
    off_t page = database_number(empty, "PRAGMA page_size");
    uint8_t *pages = sqlite3_serialize(empty->handle, "main", NULL, 0), map[ROOT_MAP_BYTES];
    int fd = open(aside, O_RDWR | O_CLOEXEC);
    if (pages && fd >= 0 && pread(fd, map, sizeof map, page) == sizeof map &&
        memcmp(map, pages + page, sizeof map) == 0) {
        memset(pages + PAGE_COUNT_OFFSET, 0, PAGE_COUNT_BYTES); /* the file's size counts then */
        (void)!pwrite(fd, pages, (size_t)page, 0);
    }
    if (fd >= 0)
        close(fd);
    sqlite3_free(pages);
}

/* The index of the names is a second copy of their table. */
static void copy_lost_series(sqlite3 *from, struct history_database *to)
{
    sqlite3_stmt *select = NULL;
    sqlite3_stmt *insert = database_prepare(
        to, "INSERT OR IGNORE INTO series VALUES (?1, ?2, ?3, checksum(checksum(?1, ?2), ?3))");
    sqlite3_prepare_v2(from, "SELECT id, name, unit FROM series ORDER BY name, unit", -1, &select,
                       NULL);
    while (select && database_ok(to) && sqlite3_step(select) == SQLITE_ROW)
        if (sqlite3_column_type(select, 0) == SQLITE_INTEGER &&
            sqlite3_column_int64(select, 0) > 0 && sqlite3_column_int64(select, 0) < INT32_MAX)
            copy_row(to, insert, select);
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
}

static void copy_file(struct history_database *database, const char *aside)
{
    replace_first_page(database, aside);
    sqlite3 *old = NULL;
    sqlite3_open_v2(aside, &old, SQLITE_OPEN_READONLY, NULL);
    /* Without this SQLite will not look at a file that has been cut short. */
    sqlite3_exec(old, "PRAGMA writable_schema = ON", NULL, NULL, NULL);
    database_run(database, "BEGIN");
    copy_table(old, database, "SELECT * FROM series WHERE id > ?",
               "INSERT OR IGNORE INTO series SELECT ?1, ?2, ?3, ?4"
               " WHERE ?4 = checksum(checksum(?1, ?2), ?3)");
    copy_lost_series(old, database);
    copy_table(old, database, "SELECT * FROM segments WHERE id > ?",
               "INSERT INTO segments VALUES (?, ?, ?, ?, ?, ?, ?)");
    copy_table(old, database, "SELECT * FROM chunks WHERE id > ?",
               "INSERT INTO chunks SELECT ?1, ?2, ?3 WHERE ?2 = checksum(?1, ?3)");
    segments_restore(database);
    segments_mark_losses(database);
    /* A new series must not take the id of a lost one, and so inherit its points. */
    database_run(database, "INSERT OR IGNORE INTO series SELECT max(id & 0xFFFFFFFF), '',"
                           " max(id & 0xFFFFFFFF), 0 FROM chunks HAVING count(*);"
                           "COMMIT");
    sqlite3_close(old);
}

bool rebuild_file(struct history_database *database, const char *path, const char *aside)
{
    database_close(database);
    if (rename(path, aside) != 0)
        database_refuse(database, strerror(errno));
    else if (database_open(database, path))
        copy_file(database, aside);
    return database_ok(database);
}
