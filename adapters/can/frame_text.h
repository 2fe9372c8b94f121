/* Decodes a frame into a line of text, for `lwgate can dump`. */
#pragma once

#include "gateway/config/config.h"
#include "proto/can_message.h"

enum { CAN_FRAME_TEXT_SIZE = 320 };

/* Such as "405#6001000000AC4101 node 0x40 read-reply channel 1 rtd.2 21.5 degC good". `config`,
 * which may be NULL, gives names and units. */
void can_frame_text(const struct can_message *message, const struct config *config,
                    char text[CAN_FRAME_TEXT_SIZE]);
