/* One run of a cycle: which of its steps are measured when, and their lines in the order of the
 * steps. It holds device power meanwhile. When to run, and where lines go, is cycle.c's choice. */
#pragma once

#include "gateway/engine/sources.h"

struct run_result {
    uint32_t ended, failed; /* steps */
    bool any_measured;
    uint32_t step_count, first_failed;
    enum result_code code; /* of that step */
    char **causes;         /* by step: "STEP: cause", or NULL if it has not failed */
};

/* Frees the causes, and leaves the result of no run. */
void run_result_clear(struct run_result *result);

/* `line` has no newline. */
typedef void run_line_handler(struct source *cycle, const char *line);

/* `timer` is set whenever cycle_run_continue has something to do. */
struct cycle_run *cycle_run_new(struct source *cycle, struct timer *timer,
                                run_line_handler *take_line);

/* Hands over the lines that are next, and asks for further steps. False once all have ended. */
bool cycle_run_continue(struct cycle_run *run);

/* After a reload that kept the names of the steps. A step whose readings the reload has discarded
 * is measured again, but gets no second line. */
void cycle_run_follow_reload(struct cycle_run *run);

const struct run_result *cycle_run_result(const struct cycle_run *run);

/* First hands over the lines that still wait for an earlier step. Its result replaces `kept`,
 * unless that is NULL. */
void cycle_run_free(struct cycle_run *run, struct run_result *kept);
