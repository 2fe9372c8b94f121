/* Reading one instrument by our sequence and by the makers', in turn. */
#pragma once

#include "cli/selftest/report.h"
#include "gateway/engine/engine.h"

/* Turns the loop, and ends early once `*stop` is set. It switches the instrument's sequence between
 * readings, so nothing else may be measuring. Returns whether its device answered. */
bool compare_sequences(struct engine *engine, struct instrument_config *instrument,
                       struct report *report, const bool *stop);
