#include "adapters/history/rebuild.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "adapters/history/segments.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define MAX_ID (INT64_C(1) << 61)

/* Places in an SQLite file. */
enum {
    PAGE_BYTES = 4096,
    PAGE_COUNT_OFFSET = 28,
    PAGE_COUNT_BYTES = 4,
    APPLICATION_ID_OFFSET = 68,
    ROOT_MAP_BYTES = 20, /* at the start of the second page */
};

struct rebuild {
    struct history_database from, to; /* the error of `to` is that of the whole */
    int fd;                           /* of the damaged file */
    uint8_t start[2 * PAGE_BYTES];    /* its first two pages, as they were found */
};

/* Damage is passed over. Any other failure, such as a read error or a lock, ends the rebuild, since
 * the rows may be readable later. */
static int check_read(struct rebuild *rebuild, int code)
{
    struct history_database *from = &rebuild->from;
    database_check(from, code);
    if (!database_ok(from) && !from->damaged)
        database_refuse(&rebuild->to, from->error);
    from->error[0] = '\0';
    return database_ok(&rebuild->to) ? code : SQLITE_DONE;
}

static sqlite3_stmt *prepare_read(struct rebuild *rebuild, const char *sql)
{
    sqlite3_stmt *select = NULL;
    check_read(rebuild, sqlite3_prepare_v2(rebuild->from.handle, sql, -1, &select, NULL));
    return select;
}

static void copy_row(struct history_database *to, sqlite3_stmt *insert, sqlite3_stmt *row)
{
    sqlite3_reset(insert);
    for (int column = 0; column < sqlite3_column_count(row); column++)
        sqlite3_bind_value(insert, column + 1, sqlite3_column_value(row, column));
    database_step(to, insert);
}

static bool can_read_after(struct rebuild *rebuild, sqlite3_stmt *select, int64_t id)
{
    DATABASE_BIND(select, id);
    int code = check_read(rebuild, sqlite3_step(select));
    return code == SQLITE_DONE || (code == SQLITE_ROW && sqlite3_column_int64(select, 0) > id);
}

/* Finds where a damaged stretch of a table ends, by jumps that double and then by halving. Returns
 * the id after which reading can go on, or 0 if there is none. */
static int64_t skip_damage(struct rebuild *rebuild, sqlite3_stmt *select, int64_t bad)
{
    int64_t jump = 1;
    for (; bad < MAX_ID && !can_read_after(rebuild, select, bad + jump); jump *= 2)
        bad += jump;
    if (bad >= MAX_ID)
        return 0;
    while ((jump /= 2) > 0)
        if (!can_read_after(rebuild, select, bad + jump))
            bad += jump;
    return bad + 1;
}

/* `select_sql` gives the rows after an id, in order. */
static void copy_table(struct rebuild *rebuild, const char *select_sql, const char *insert_sql)
{
    sqlite3_stmt *select = prepare_read(rebuild, select_sql);
    sqlite3_stmt *insert = database_prepare(&rebuild->to, insert_sql);
    for (int64_t after = 0; select && database_ok(&rebuild->to);) {
        DATABASE_BIND(select, after);
        int code;
        while ((code = check_read(rebuild, sqlite3_step(select))) == SQLITE_ROW &&
               sqlite3_column_int64(select, 0) > after) {
            after = sqlite3_column_int64(select, 0);
            copy_row(&rebuild->to, insert, select);
        }
        if (code == SQLITE_DONE || !(after = skip_damage(rebuild, select, after)))
            break;
    }
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
}

/* The index of the names is a second copy of their table. */
static void copy_series_from_index(struct rebuild *rebuild)
{
    sqlite3_stmt *select =
        prepare_read(rebuild, "SELECT id, name, unit FROM series ORDER BY name, unit");
    sqlite3_stmt *insert = database_prepare(
        &rebuild->to,
        "INSERT OR IGNORE INTO series VALUES (?1, ?2, ?3, checksum(checksum(?1, ?2), ?3))");
    while (select && check_read(rebuild, sqlite3_step(select)) == SQLITE_ROW)
        if (sqlite3_column_type(select, 0) == SQLITE_INTEGER &&
            sqlite3_column_int64(select, 0) > 0 && sqlite3_column_int64(select, 0) < INT32_MAX)
            copy_row(&rebuild->to, insert, select);
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
}

static void copy_tables(struct rebuild *rebuild, const char *path)
{
    struct history_database *to = &rebuild->to;
    check_read(rebuild, sqlite3_open_v2(path, &rebuild->from.handle, SQLITE_OPEN_READONLY, NULL));
    /* Without this SQLite will not look at a file that has been cut short. */
    sqlite3_exec(rebuild->from.handle, "PRAGMA writable_schema = ON", NULL, NULL, NULL);
    database_begin_write(to);
    copy_table(rebuild, "SELECT * FROM series WHERE id > ?",
               "INSERT OR IGNORE INTO series SELECT ?1, ?2, ?3, ?4"
               " WHERE ?4 = checksum(checksum(?1, ?2), ?3)");
    copy_series_from_index(rebuild);
    copy_table(rebuild, "SELECT * FROM segments WHERE id > ?",
               "INSERT INTO segments VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)");
    copy_table(rebuild, "SELECT * FROM chunks WHERE id > ?",
               "INSERT INTO chunks SELECT ?1, ?2, ?3 WHERE ?2 = checksum(?1, ?3)");
    database_close(&rebuild->from);
    database_estimate_durations(to);
    segments_restore(to);
    segments_mark_losses(to);
    /* A new series must not take the id of a lost one, and so inherit its points. */
    database_run(to, "INSERT OR IGNORE INTO series SELECT max(id & 0xFFFFFFFF), '',"
                     " max(id & 0xFFFFFFFF), 0 FROM chunks HAVING count(*);"
                     "COMMIT");
}

static void check_call(struct rebuild *rebuild, bool succeeded)
{
    if (!succeeded)
        database_refuse(&rebuild->to, strerror(errno));
}

/* In a history the second page starts by listing four tables and indexes, of five bytes each. */
static bool has_our_tables(const uint8_t *start)
{
    static const uint8_t root_map[ROOT_MAP_BYTES] = {[0] = 1, [5] = 1, [10] = 1, [15] = 1};
    return memcmp(start + PAGE_BYTES, root_map, sizeof root_map) == 0;
}

static bool was_a_history(const uint8_t *start)
{
    uint32_t id = get_be32(start + APPLICATION_ID_OFFSET);
    bool has_header = memcmp(start, "SQLite format 3", sizeof "SQLite format 3") == 0;
    return id == DATABASE_APPLICATION_ID || (!has_header && has_our_tables(start));
}

/* Each batch rewrites the first page, and SQLite reads nothing without it. But it only says where
 * the tables begin, so that of the new, empty file takes its place while the tables are copied. */
static void copy_with_new_first_page(struct rebuild *rebuild, const char *path)
{
    sqlite3_int64 size = 0;
    uint8_t *empty = sqlite3_serialize(rebuild->to.handle, "main", &size, 0);
    bool replace = empty && size >= PAGE_BYTES && has_our_tables(rebuild->start);
    if (replace) {
        memset(empty + PAGE_COUNT_OFFSET, 0, PAGE_COUNT_BYTES); /* the file's size counts then */
        check_call(rebuild, pwrite(rebuild->fd, empty, PAGE_BYTES, 0) == PAGE_BYTES);
    }
    check_call(rebuild, empty);
    sqlite3_free(empty);
    copy_tables(rebuild, path);
    if (replace)
        check_call(rebuild, pwrite(rebuild->fd, rebuild->start, PAGE_BYTES, 0) == PAGE_BYTES);
}

static bool has_room_for_a_copy(int fd)
{
    struct stat file;
    struct statvfs disk;
    return fstat(fd, &file) != 0 || fstatvfs(fd, &disk) != 0 || disk.f_blocks == 0 ||
           (uint64_t)disk.f_bavail * disk.f_frsize >= (uint64_t)file.st_size;
}

static void remove_with_journal(const char *path)
{
    char journal[PATH_MAX];
    unlink(path);
    unlink(text_format(journal, sizeof journal, "%s-journal", path));
}

static void make_and_swap(struct rebuild *rebuild, const char *path)
{
    char draft[PATH_MAX], aside[PATH_MAX];
    text_format(draft, sizeof draft, "%s.rebuilt", path);
    text_format(aside, sizeof aside, "%s" DAMAGED_SUFFIX, path);
    remove_with_journal(draft);
    if (!has_room_for_a_copy(rebuild->fd))
        database_refuse(&rebuild->to, strerror(ENOSPC));
    else if (database_open(&rebuild->to, draft))
        copy_with_new_first_page(rebuild, path);
    sqlite3_close(rebuild->to.handle);
    if (database_ok(&rebuild->to)) {
        /* With a link there is a file at `path` at every moment, but some file systems have none.
         */
        unlink(aside);
        check_call(rebuild, (link(path, aside) == 0 || rename(path, aside) == 0) &&
                                rename(draft, path) == 0);
    }
    remove_with_journal(draft);
}

bool rebuild_file(const char *path, char error[DATABASE_ERROR_SIZE])
{
    struct rebuild rebuild = {.fd = open(path, O_RDWR | O_CLOEXEC)};
    check_call(&rebuild,
               rebuild.fd >= 0 && pread(rebuild.fd, rebuild.start, sizeof rebuild.start, 0) >= 0);
    bool foreign = database_ok(&rebuild.to) && !was_a_history(rebuild.start);
    if (database_ok(&rebuild.to) && !foreign)
        make_and_swap(&rebuild, path);
    if (rebuild.fd >= 0)
        close(rebuild.fd);
    if (foreign)
        text_format(error, DATABASE_ERROR_SIZE, "it is not a history file");
    else if (!database_ok(&rebuild.to))
        text_format(error, DATABASE_ERROR_SIZE, "it is damaged, and no sound copy can be made (%s)",
                    rebuild.to.error);
    return !foreign && database_ok(&rebuild.to);
}
