#include "adapters/modbus/epics/db.h"

#include <stdarg.h>

#include "gateway/base/text.h"

enum { DESC_LENGTH = 39 }; /* the field holds one more, which Channel Access cuts off */

const char *db_name(char out[DB_NAME_SIZE], const char *owner, const char *suffix)
{
    ca_record_stem(owner, out);
    text_append(out, DB_NAME_SIZE, "%s", suffix);
    return out;
}

void db_field(FILE *db, const char *name, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(db, "    field(%s, \"", name);
    vfprintf(db, format, arguments);
    fputs("\")\n", db);
    va_end(arguments);
}

void db_text_field(FILE *db, const char *name, const char *text, size_t limit)
{
    char spaced[2 * DESC_LENGTH] = "", cut[DESC_LENGTH + 1];
    /* EPICS refuses a field that looks like a macro, however it is escaped. */
    for (size_t length = 0; *text && length + 2 < sizeof spaced; text++) {
        spaced[length++] = *text;
        if (text[0] == '$' && (text[1] == '(' || text[1] == '{'))
            spaced[length++] = ' ';
    }
    fprintf(db, "    field(%s, \"", name);
    for (const char *c = text_format(cut, limit + 1, "%s", spaced); *c; c++)
        fprintf(db, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
    fputs("\")\n", db);
}

void db_begin(FILE *db, const char *type, const char *name, const char *description)
{
    fprintf(db, "\nrecord(%s, \"" DB_PREFIX "%s\") {\n", type, name);
    db_text_field(db, "DESC", description, DESC_LENGTH);
}

void db_end(FILE *db)
{
    fputs("}\n", db);
}
