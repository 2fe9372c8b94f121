/* `--simulate`, as `run` and `acquire` share it. */
#pragma once

#include "cli/commands.h"

// clang-format off
#define REHEARSAL_OPTIONS {"simulate", no_argument, NULL, 'S'}, {"keep", required_argument, NULL, 'K'}
// clang-format on

#define REHEARSAL_HELP                                                                      \
    "  --simulate    simulate every driver and head; contact no relay, and write none of\n" \
    "                the site's files\n"                                                    \
    "  --keep DIR    keep the simulated results, pictures and history in DIR\n"

struct rehearsal_options {
    bool simulate;
    const char *keep;
};

/* False if the option is none of ours. */
bool rehearsal_take_option(struct rehearsal_options *options, int option);

/* Begins a rehearsal if one was asked for, and says so. Returns an exit status. */
int rehearsal_start(const struct command *command, const struct rehearsal_options *options);

/* False, with an error, if a bus would serve simulated values beside a gateway that runs. */
bool rehearsal_may_serve(const struct config *config, struct diag *diag);
