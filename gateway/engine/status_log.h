/* Writes the faults and alarms of channels to the log, and their ends. */
#pragma once

#include "gateway/engine/engine.h"

/* Counts the lines that it leaves out in `left_out`. */
struct status_log *status_log_new(struct engine *engine, uint64_t *left_out);
void status_log_free(struct status_log *log);

/* For the start: what the state folder keeps switched off. */
void log_switched_off(const struct engine *engine);
