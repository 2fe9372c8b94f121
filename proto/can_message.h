/* A classic CAN data frame. Remote, error and FD frames never become one. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { CAN_MESSAGE_BYTES = 8, CAN_LAST_STANDARD_ID = 0x7FF, CAN_LAST_EXTENDED_ID = 0x1FFFFFFF };

struct can_message {
    uint32_t id;
    bool extended; /* this decides the format, never the size of the id */
    uint8_t length;
    uint8_t data[CAN_MESSAGE_BYTES];
};

/* The most bit times that a standard frame can take, with its stuff bits and the gap after it. */
static inline unsigned can_standard_frame_bits(unsigned length)
{
    return 55 + 10 * length;
}
