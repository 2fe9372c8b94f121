/* `lwgate pin`: writes each driver's, instrument's and channel's number into a configuration. */
#pragma once

#include "gateway/loader/load.h"

struct pinned_text {
    char *text;      /* for the caller to free; NULL after an error */
    bool had_record; /* in the state folder, of the numbers that the gateway has used */
    size_t channels;
    uint32_t map_checksum;
};

/* `text` is that of the file which `diag` names. With a record, each number that the gateway has
 * not used so far gets a line in `report`. */
struct pinned_text pin_numbers(const char *text, size_t length, const struct catalogue *catalogue,
                               FILE *report, struct diag *diag);
