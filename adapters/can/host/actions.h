/* The actions of `lwgate can`. Each checks its words, connects, and returns the exit status. */
#pragma once

#include "adapters/can/host/host.h"
#include "adapters/common/command.h"

struct can_call {
    const struct command *command; /* for its usage line */
    struct can_host host;
    char **words; /* after the action's name */
    int word_count;
    const char *output; /* or NULL */
    uint32_t count;     /* of frames to dump; 0 is without end */
};

int can_scan(struct can_call *call);
int can_get(struct can_call *call);
int can_read(struct can_call *call);
int can_write(struct can_call *call);
int can_job(struct can_call *call);
int can_dump(struct can_call *call);

/* Reads a whole word as a whole number; 0x gives hexadecimal. */
bool can_parse_integer(const char *text, uint32_t min, uint32_t max, uint32_t *value);

/* Ends a line with these bytes in hexadecimal. */
void can_print_bytes(const uint8_t *bytes, size_t count);
