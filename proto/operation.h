/* An operation as the buses carry it: twelve 16-bit words. See docs/operations.md. */
#pragma once

#include <stdint.h>

enum { OPERATION_WORDS = 12, OPERATION_MAX_RESULT = 1 << 20 };

enum operation_kind {
    OPERATION_ACQUIRE = 1,
    OPERATION_JOB,
    OPERATION_READ_REGISTER,
    OPERATION_WRITE_REGISTER,
    OPERATION_READ_RAM,
    OPERATION_POWER,
    OPERATION_RUN,
    OPERATION_OUTPUTS,
    OPERATION_ANALOG,
    OPERATION_SERVICE,
    OPERATION_LAST = OPERATION_SERVICE
};

enum operation_flag { OPERATION_KEEP = 1, OPERATION_CLAMP_OFF = 2, OPERATION_LOAD_ONLY = 4 };

/* The values of `power`, `run` and `service`. Zero is neither, so that a cleared mailbox does
 * nothing. */
enum { OPERATION_ON = 1, OPERATION_OFF = 2 };

enum result_code {
    RESULT_IDLE,
    RESULT_DONE,
    RESULT_PENDING,
    RESULT_BAD_REQUEST,
    RESULT_NOT_ALLOWED,
    RESULT_LINK_DOWN,
    RESULT_TIMED_OUT,
    RESULT_BUSY,
    RESULT_NOT_GOOD,
};

struct operation {
    uint16_t kind;         /* word 0 */
    uint16_t target;       /* 1: an instrument's or a driver's number */
    uint16_t device;       /* 2: socket * 16 + branch */
    uint16_t job;          /* 3: or the register */
    uint8_t type, element; /* 4 */
    uint16_t value;        /* 5: or the command word */
    uint32_t delay;        /* 6-7: in 125 ns ticks, or the RAM address */
    uint32_t count;        /* 8-9 */
    uint16_t flags;        /* 10 */
    uint16_t settle_ms;    /* 11 */
};

/* Both take the 32-bit fields high word first; a bus with another order swaps those words. */
struct operation operation_from_words(const uint16_t words[OPERATION_WORDS]);
void operation_to_words(const struct operation *operation, uint16_t words[OPERATION_WORDS]);

/* Such as "read-ram" and "link-down"; "unknown" for a number that has no name. */
const char *operation_name(unsigned kind);
const char *result_name(enum result_code code);
