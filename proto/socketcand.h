/* socketcand's raw mode, both ways: CAN frames as text between angle brackets. */
#pragma once

#include <stddef.h>

#include "proto/can_message.h"

enum { SOCKETCAND_PORT = 29536, SOCKETCAND_LONGEST = 256 };

/* The name of the gateway's built-in bus. */
#define SOCKETCAND_BUS "can0"

enum socketcand_kind {
    SOCKETCAND_NEED_MORE,
    SOCKETCAND_GARBAGE, /* text outside brackets, or too much inside: not this protocol */
    SOCKETCAND_UNKNOWN,
    SOCKETCAND_BAD_FRAME,
    SOCKETCAND_REMOTE, /* a length and no bytes, which is how python-can sends a remote frame */
    /* From a client. */
    SOCKETCAND_OPEN,
    SOCKETCAND_RAWMODE,
    SOCKETCAND_SEND,
    SOCKETCAND_ECHO,
    /* From a server. */
    SOCKETCAND_HI,
    SOCKETCAND_OK,
    SOCKETCAND_ERROR,
    SOCKETCAND_FRAME,
};

struct socketcand_element {
    enum socketcand_kind kind;
    struct can_message message;    /* of SEND and FRAME */
    char text[SOCKETCAND_LONGEST]; /* the bus of OPEN; the cause of ERROR */
};

/* Decodes the first element, and returns how many characters to discard. SOCKETCAND_LONGEST
 * characters always get further than SOCKETCAND_NEED_MORE with 0. */
size_t socketcand_decode(const char *text, size_t length, struct socketcand_element *element);

/* Each returns the length, without the NUL. */
size_t socketcand_encode_send(char out[SOCKETCAND_LONGEST], const struct can_message *message);
size_t socketcand_encode_frame(char out[SOCKETCAND_LONGEST], const struct can_message *message,
                               int64_t unix_microseconds);
