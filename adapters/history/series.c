#include "adapters/history/series.h"

#define CHECKSUM "checksum(checksum(id, ?1), ?2)"
#define SELECT_SERIES "SELECT id, checksum = " CHECKSUM " FROM series WHERE name = ?1 AND unit = ?2"
#define INSERT_SERIES                                 \
    "INSERT INTO series SELECT id, ?1, ?2, " CHECKSUM \
    " FROM (SELECT ifnull(max(id), 0) + 1 AS id FROM series)"

static bool run(struct database *database, sqlite3_stmt *statement, const char *name,
                const char *unit)
{
    if (!database_ok(database))
        return false;
    sqlite3_reset(statement);
    sqlite3_bind_text(statement, 1, name, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 2, unit, -1, SQLITE_STATIC);
    return database_step(database, statement);
}

static uint32_t look_up(struct database *database, sqlite3_stmt *select, const char *name,
                        const char *unit)
{
    if (!run(database, select, name, unit))
        return 0;
    if (!sqlite3_column_int(select, 1))
        database_note_damage(database);
    return (uint32_t)sqlite3_column_int64(select, 0);
}

uint32_t series_find(struct database *database, const char *name, const char *unit)
{
    sqlite3_stmt *select = database_prepare(database, SELECT_SERIES);
    uint32_t series = look_up(database, select, name, unit);
    sqlite3_finalize(select);
    return series;
}

uint32_t *series_register(struct database *database, const struct roster *roster)
{
    uint32_t *series = xcalloc(roster->span, sizeof *series);
    sqlite3_stmt *select = database_prepare(database, SELECT_SERIES);
    sqlite3_stmt *insert = database_prepare(database, INSERT_SERIES);
    for (uint32_t number = 0; number < roster->span; number++) {
        const struct roster_entry *channel = &roster->channels[number];
        if (!channel->name)
            continue;
        series[number] = look_up(database, select, channel->name, channel->unit);
        if (!series[number]) {
            run(database, insert, channel->name, channel->unit);
            series[number] = (uint32_t)sqlite3_last_insert_rowid(database->handle);
        }
    }
    sqlite3_finalize(select);
    sqlite3_finalize(insert);
    return series;
}
