/* Serial devices, with eight data bits and no flow control. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "gateway/base/clock.h"

enum parity { PARITY_NONE, PARITY_EVEN, PARITY_ODD };

/* By enum parity, ended by NULL. */
extern const char *const parity_names[];

struct serial_settings {
    const char *path; /* or NULL */
    uint32_t baud, stop_bits;
    enum parity parity;
};

bool serial_has_baud(uint32_t baud);
nanos serial_character_time(const struct serial_settings *settings);

/* Returns a locked, non-blocking descriptor with nothing old to read; or -1 and errno. */
int serial_open(const struct serial_settings *settings);
void serial_close(int fd);

/* "cause; remedy" for an errno value of serial_open, or of a later read or write. */
const char *serial_explain(int error);
