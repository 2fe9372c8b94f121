#include "gateway/lwdaq/relay/link/trace.h"

#include <string.h>

void trace_line(const struct tracer *tracer, const char *line)
{
    struct link_context *shared = tracer->shared;
    if (!shared->trace)
        return;
    if (shared->traced != tracer || strcmp(line, "open") == 0)
        fprintf(shared->trace, "# %s\n", tracer->label);
    shared->traced = tracer;
    fprintf(shared->trace, "%s\n", line);
}

void trace_request(const struct tracer *tracer, const struct lwdaq_request *request)
{
    char line[64];
    if (!tracer->shared->trace)
        return;
    lwdaq_describe(request, line, sizeof line);
    trace_line(tracer, line);
}
