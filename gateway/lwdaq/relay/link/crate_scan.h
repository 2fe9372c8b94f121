/* Finds out what is behind a relay, before there is a configuration for it. Only reads, apart from
 * the crate's base address. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"

struct crate_scan {
    uint32_t relay_version;
    bool is_crate;
    uint8_t interface_id;
    size_t driver_count;
    uint32_t bases[DRIVERS_IN_CRATE];
    char failure[160];
};

/* Tries every 24-bit base, and `more_bases`. Turns the loop until it has finished. */
bool crate_scan_run(struct loop *loop, const struct relay_config *relay,
                    const struct integer_list *more_bases, struct crate_scan *scan);
