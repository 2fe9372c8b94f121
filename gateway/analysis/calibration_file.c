#include "gateway/analysis/calibration_file.h"

#include <string.h>

#include "gateway/config/keys.h"

#define BLANKS " \t"
#define LINE_ENDS "\r\n"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static bool begins_line(const char *text, const char *word)
{
    while (word > text && strchr(BLANKS, word[-1]))
        word--;
    return word == text || strchr(LINE_ENDS, word[-1]) ||
           (word == text + strlen(BYTE_ORDER_MARK) &&
            strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0);
}

/* strchr finds the NUL too, so each of these holds at the end of the text. */
static bool ends_word(const char *at)
{
    return strchr(BLANKS LINE_ENDS, *at);
}

static bool ends_record(const char *at)
{
    return strchr(LINE_ENDS "#", *at);
}

static size_t scan_numbers(const char *text, double *numbers)
{
    size_t count = 0;
    while (!ends_record(text += strspn(text, BLANKS))) {
        text = count < MAX_RECORD_NUMBERS ? scan_real(text, &numbers[count++]) : NULL;
        if (!text || !ends_word(text))
            return 0;
    }
    return count;
}

bool next_calibration_record(const char *text, const char **from, const char *name,
                             struct calibration_record *record)
{
    for (const char *word; *name && (word = strstr(*from, name));) {
        *from = word + strlen(name);
        if (begins_line(text, word) && ends_word(*from)) {
            record->start = word;
            record->count = scan_numbers(*from, record->numbers);
            return true;
        }
    }
    return false;
}

unsigned calibration_line(const char *text, const struct calibration_record *record)
{
    unsigned line = 1;
    for (; text < record->start; text++)
        line += text[0] == '\n' || (text[0] == '\r' && text[1] != '\n');
    return line;
}
