/* Small text helpers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* snprintf for messages that may be cut. Never cuts inside a UTF-8 character. Returns `out`. */
char *text_format(char *out, size_t size, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Appends to the text in `out`, likewise. */
void text_append(char *out, size_t size, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* True for UTF-8 without control characters. */
bool text_is_printable(const char *text);

/* Replaces control characters and bytes that are not UTF-8 with '?'. */
void text_make_printable(char *text);

/* True if one word could be a typing mistake for the other. */
bool text_is_similar(const char *a, const char *b);

/* The length of the UTF-8 byte-order mark that begins the text, or 0. */
size_t text_byte_order_mark(const char *text, size_t length);
