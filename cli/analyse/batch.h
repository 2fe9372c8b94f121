/* Analyses many files on every processor, and prints their reports in the order given. */
#pragma once

#include "cli/analyse/report.h"

struct batch_plan {
    const struct analyser *analyser;
    char *const *paths;
    size_t count;
    enum report_format format;
    const char *overlay_folder; /* which exists; or NULL */
};

/* Shows its progress if stderr is a terminal. Returns whether every reading was good, and every
 * overlay written. */
bool batch_run(const struct batch_plan *plan);
