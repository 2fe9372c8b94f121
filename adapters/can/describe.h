/* A frame in words. */
#pragma once

#include "gateway/config/config.h"
#include "proto/can_message.h"

enum { DESCRIPTION_SIZE = 320 };

/* Such as "405#6001000000AC4101 node 0x40 read-reply channel 1 rtd.2 21.5 degC good". `config`,
 * which may be NULL, gives names and units. */
void describe_frame(const struct can_message *message, const struct config *config,
                    char text[DESCRIPTION_SIZE]);
