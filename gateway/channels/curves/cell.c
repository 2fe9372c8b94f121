#include "gateway/channels/curves/cell.h"

#include <string.h>

#include "gateway/config/keys.h"

#define DIGITS "0123456789"

enum { MAX_NUMBER = 64 };

static bool is_group(const char *text, char separator)
{
    return *text == separator && strspn(text + 1, DIGITS) == 3;
}

/* The character that may divide thousands in these digits, or 0. */
static char group_separator(const char *digits)
{
    size_t leading = strspn(digits, DIGITS);
    char next = digits[leading];
    bool possible = leading >= 1 && leading <= 3 && *digits != '0' && next && strchr(".,' ", next);
    return (char)(possible && is_group(digits + leading, next) ? next : 0);
}

bool cell_read_number(const char *text, struct cell_number *number)
{
    char plain[MAX_NUMBER];
    if (strlen(text) >= sizeof plain)
        return false;
    const char *digits = text + (*text == '-' || *text == '+');
    const char *rest = digits + strspn(digits, DIGITS);
    char separator = group_separator(digits);
    /* One point or comma alone is taken for the decimal mark. */
    bool alone = (separator == '.' || separator == ',') && !strpbrk(rest + 1, ".,");
    *number = (struct cell_number){.doubtful = alone && !rest[4]};

    char *end = mempcpy(plain, text, (size_t)(rest - text));
    for (; separator && !alone && is_group(rest, separator); rest += 4)
        end = mempcpy(end, rest + 1, 3);
    memcpy(end, rest, strlen(rest) + 1);
    if (*end == '.' || *end == ',') {
        if (*end == separator && !alone)
            return false;
        number->mark = *end == '.' ? MARK_POINT : MARK_COMMA;
        *end = '.';
    }
    const char *after = scan_real(plain, &number->value);
    return after && !*after;
}
