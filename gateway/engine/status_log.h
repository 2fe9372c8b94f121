/* Writes the faults and alarms of channels to the log, and their ends. */
#pragma once

#include "gateway/engine/engine.h"

struct status_log *status_log_new(struct engine *engine);
void status_log_free(struct status_log *log);
