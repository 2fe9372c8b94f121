/* `--trace`: every request to a relay, one a line. A comment line names the connection whenever
 * it is another than the last. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/lwdaq.h"

struct tracer {
    struct link_context *shared;
    char label[160];
};

void trace_line(const struct tracer *tracer, const char *line);
void trace_request(const struct tracer *tracer, const struct lwdaq_request *request);
