#include "gateway/base/text.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "proto/bytes.h"

/* The bytes in the printable character that starts `text`, or 0. */
static size_t character_length(const char *text)
{
    static const uint32_t smallest[] = {0, 0x20, 0xa0, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    if (bytes[0] < 0x80)
        return bytes[0] >= 0x20 && bytes[0] != 0x7f;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;
    size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    uint32_t code = bytes[0] & (0x7fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3fu);
    }
    bool surrogate = code >= 0xd800 && code <= 0xdfff;
    return code >= smallest[length] && code <= 0x10ffff && !surrogate ? length : 0;
}

static void format_whole_characters(char *out, size_t size, const char *format, va_list arguments)
{
    if ((size_t)vsnprintf(out, size, format, arguments) < size || size < 2)
        return;
    size_t last = size - 2;
    while (last > 0 && ((uint8_t)out[last] & 0xc0) == 0x80)
        last--;
    if (!character_length(out + last))
        out[last] = '\0';
}

char *text_format(char *out, size_t size, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    format_whole_characters(out, size, format, arguments);
    va_end(arguments);
    return out;
}

void text_append(char *out, size_t size, const char *format, ...)
{
    size_t used = strlen(out);
    va_list arguments;
    va_start(arguments, format);
    format_whole_characters(out + used, size - used, format, arguments);
    va_end(arguments);
}

bool text_is_printable(const char *text)
{
    for (size_t length; *text; text += length) {
        length = character_length(text);
        if (!length)
            return false;
    }
    return true;
}

void text_make_printable(char *text)
{
    while (*text) {
        size_t length = character_length(text);
        if (!length)
            *text++ = '?';
        text += length;
    }
}

bool text_is_similar(const char *a, const char *b)
{
    size_t a_length = strlen(a), b_length = strlen(b), edits[32];
    if (a_length >= ARRAY_LEN(edits) || b_length >= ARRAY_LEN(edits))
        return false;
    for (size_t j = 0; j <= b_length; j++)
        edits[j] = j;
    for (size_t i = 1; i <= a_length; i++) {
        size_t diagonal = edits[0]++;
        for (size_t j = 1; j <= b_length; j++) {
            size_t replaced = diagonal + (tolower((uint8_t)a[i - 1]) != tolower((uint8_t)b[j - 1]));
            diagonal = edits[j];
            edits[j] = MIN(replaced, MIN(edits[j], edits[j - 1]) + 1);
        }
    }
    return edits[b_length] <= (b_length > 4 ? 2u : 1u);
}

size_t text_byte_order_mark(const char *text, size_t length)
{
    return length >= 3 && memcmp(text, "\xef\xbb\xbf", 3) == 0 ? 3 : 0;
}
