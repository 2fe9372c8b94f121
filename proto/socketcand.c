#include "proto/socketcand.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "proto/bytes.h"

struct span {
    const char *start;
    size_t length;
};

static struct span skip_spaces(struct span text)
{
    while (text.length && isspace((unsigned char)*text.start))
        text = (struct span){text.start + 1, text.length - 1};
    return text;
}

/* Empty at the end of the text. */
static struct span take_word(struct span *text)
{
    struct span rest = skip_spaces(*text), word = {rest.start, 0};
    while (word.length < rest.length && !isspace((unsigned char)rest.start[word.length]))
        word.length++;
    *text = (struct span){rest.start + word.length, rest.length - word.length};
    return word;
}

static bool skip_prefix(struct span *word, const char *prefix)
{
    size_t length = strlen(prefix);
    bool found = word->length > length && strncasecmp(word->start, prefix, length) == 0;
    if (found)
        *word = (struct span){word->start + length, word->length - length};
    return found;
}

static bool parse_digits(struct span word, uint64_t *value)
{
    *value = 0;
    for (size_t i = 0; i < word.length; i++) {
        int digit = tolower((unsigned char)word.start[i]);
        if (!isxdigit(digit) || *value >> 60)
            return false;
        *value = *value << 4 | (uint64_t)(isdigit(digit) ? digit - '0' : digit - 'a' + 10);
    }
    return word.length > 0;
}

/* socketcand reads with scanf, and keeps the low bits. SavvyCAN relies on that: it prints signed
 * numbers, so the byte 80 comes as ffffffffffffff80 or, with Qt 6, as -80. */
static bool parse_number(struct span word, uint64_t *value)
{
    bool negative = skip_prefix(&word, "-");
    if (!negative)
        skip_prefix(&word, "+");
    skip_prefix(&word, "0x");
    bool parsed = parse_digits(word, value);
    if (negative)
        *value = ~*value + 1;
    return parsed;
}

/* Eight digits mean an extended id, and so does the kernel's flag, which SavvyCAN sets. python-can
 * 4.1 does neither, so a large value counts too. */
static bool take_id(struct span *text, struct can_message *message)
{
    const uint32_t extended_flag = UINT32_C(1) << 31;
    struct span word = take_word(text);
    uint64_t number;
    if (!parse_number(word, &number))
        return false;
    message->id = (uint32_t)number & ~extended_flag;
    message->extended = word.length == 8 || (uint32_t)number > CAN_LAST_STANDARD_ID;
    return message->id <= CAN_LAST_EXTENDED_ID;
}

static bool append_byte(struct can_message *message, uint64_t number)
{
    if (message->length == CAN_MESSAGE_BYTES)
        return false;
    message->data[message->length++] = (uint8_t)number;
    return true;
}

static enum socketcand_kind decode_send(struct span text, struct can_message *message)
{
    uint64_t length, number;
    if (!take_id(&text, message) || !parse_digits(take_word(&text), &length) ||
        length > CAN_MESSAGE_BYTES)
        return SOCKETCAND_BAD_FRAME;
    for (struct span word; (word = take_word(&text)).length;)
        if (!parse_number(word, &number) || !append_byte(message, number))
            return SOCKETCAND_BAD_FRAME;
    if (message->length == length)
        return SOCKETCAND_SEND;
    return message->length == 0 ? SOCKETCAND_REMOTE : SOCKETCAND_BAD_FRAME;
}

static enum socketcand_kind decode_frame(struct span text, struct can_message *message)
{
    uint64_t number;
    if (!take_id(&text, message) || !take_word(&text).length) /* the time */
        return SOCKETCAND_BAD_FRAME;
    for (struct span word; (word = take_word(&text)).length;)
        for (size_t i = 0; i < word.length; i += 2)
            if (word.length % 2 || !parse_digits((struct span){word.start + i, 2}, &number) ||
                !append_byte(message, number))
                return SOCKETCAND_BAD_FRAME;
    return SOCKETCAND_FRAME;
}

static enum socketcand_kind kind_named(struct span word)
{
    static const char *const names[] = {
        [SOCKETCAND_OPEN] = "open",   [SOCKETCAND_RAWMODE] = "rawmode", [SOCKETCAND_SEND] = "send",
        [SOCKETCAND_ECHO] = "echo",   [SOCKETCAND_HI] = "hi",           [SOCKETCAND_OK] = "ok",
        [SOCKETCAND_ERROR] = "error", [SOCKETCAND_FRAME] = "frame"};
    for (size_t kind = SOCKETCAND_OPEN; kind < ARRAY_LEN(names); kind++)
        if (strlen(names[kind]) == word.length && !memcmp(names[kind], word.start, word.length))
            return (enum socketcand_kind)kind;
    return SOCKETCAND_UNKNOWN;
}

static void copy_text(char *out, struct span text)
{
    text = skip_spaces(text);
    while (text.length && isspace((unsigned char)text.start[text.length - 1]))
        text.length--;
    for (size_t i = 0; i < text.length; i++)
        out[i] = (char)(isprint((unsigned char)text.start[i]) ? text.start[i] : '?');
    out[text.length] = '\0';
}

size_t socketcand_decode(const char *text, size_t length, struct socketcand_element *element)
{
    struct span rest = skip_spaces((struct span){text, length});
    element->kind = SOCKETCAND_NEED_MORE;
    element->message = (struct can_message){0};
    element->text[0] = '\0';
    if (!rest.length)
        return length;

    const char *end = memchr(rest.start, '>', MIN(rest.length, (size_t)SOCKETCAND_LONGEST));
    if (*rest.start != '<' || (!end && rest.length >= SOCKETCAND_LONGEST)) {
        element->kind = SOCKETCAND_GARBAGE;
        return length;
    }
    if (!end)
        return length - rest.length;

    struct span inside = {rest.start + 1, (size_t)(end - rest.start) - 1};
    element->kind = kind_named(take_word(&inside));
    if (element->kind == SOCKETCAND_SEND)
        element->kind = decode_send(inside, &element->message);
    else if (element->kind == SOCKETCAND_FRAME)
        element->kind = decode_frame(inside, &element->message);
    else
        copy_text(element->text, inside);
    return (size_t)(end - text) + 1;
}

static size_t end_with_bytes(char *out, int start, const struct can_message *message, bool spaced)
{
    static const char digits[] = "0123456789ABCDEF";
    char *end = out + start;
    for (unsigned i = 0; i < message->length; i++) {
        if (spaced && i)
            *end++ = ' ';
        *end++ = digits[message->data[i] >> 4];
        *end++ = digits[message->data[i] & 15];
    }
    memcpy(end, " >", 3);
    return (size_t)(end - out) + 2;
}

size_t socketcand_encode_send(char out[SOCKETCAND_LONGEST], const struct can_message *message)
{
    int start = snprintf(out, SOCKETCAND_LONGEST, "< send %0*" PRIX32 " %u ",
                         message->extended ? 8 : 3, message->id, message->length);
    return end_with_bytes(out, start, message, true);
}

/* The leading space is for python-can 4.1, which drops one character after each read. */
size_t socketcand_encode_frame(char out[SOCKETCAND_LONGEST], const struct can_message *message,
                               int64_t unix_microseconds)
{
    int start =
        snprintf(out, SOCKETCAND_LONGEST, " < frame %0*" PRIX32 " %" PRId64 ".%06" PRId64 " ",
                 message->extended ? 8 : 3, message->id, unix_microseconds / 1000000,
                 unix_microseconds % 1000000);
    return end_with_bytes(out, start, message, false);
}
