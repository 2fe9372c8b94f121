/* One run of `lwgate record`, from opening the segment to the closing totals. */
#pragma once

#include "adapters/common/command.h"
#include "adapters/shm/recorder/record_file.h"
#include "gateway/base/clock.h"
#include "gateway/base/csv.h"

struct record_request {
    const char *segment;
    struct record_plan plan;
    enum csv_style style;
    nanos duration; /* 0: until a signal */
    char **globs;   /* ends with NULL */
};

/* Returns the exit status. */
int record(const struct command *command, const struct record_request *request);
