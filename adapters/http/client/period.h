/* The options --from and --to. */
#pragma once

#include "adapters/http/client/remote.h"

#define PERIOD_OPTIONS                      \
    {"from", required_argument, NULL, 'f'}, \
    {                                       \
        "to", required_argument, NULL, 't'  \
    }

#define PERIOD_HELP                                                                             \
    "  --from T, --to T  an age such as 90s, 30m, 12h or 7d; Unix seconds; or ISO 8601, such\n" \
    "                  as 2027-01-31T22:00, which is local time unless it ends in Z or +01:00\n"

/* A zeroed one is all time. */
struct period {
    struct period_end {
        bool given, is_age;
        double seconds;
    } from, to;
};

/* Takes these two options, and those of remote_take_option. False after reporting bad usage. */
bool period_take_option(struct period *period, struct remote_gateway *remote,
                        const struct command *command, int option);

enum { PERIOD_QUERY_SIZE = 80 };

/* Writes "from=...&to=...". Ages count from the gateway's own clock, so it asks for that. False,
 * with a `cause`, if the gateway does not answer. */
bool period_to_query(const struct period *period, struct remote_gateway *remote,
                     char query[PERIOD_QUERY_SIZE]);
