/* The flash that each camera's adjustment last found good. It is kept in the state folder, so that
 * a restart begins from it. It only saves retakes, so no failure to read or write it is fatal. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/config/config.h"
#include "gateway/config/instrument.h"

/* Unless `saves`, the file is only read. */
struct flashes *flashes_new(struct loop *loop, bool saves);

/* The first call reads the file, and blocks. A camera keeps its flash through a reload, unless its
 * `flash` key has changed. */
void flashes_configure(struct flashes *flashes, struct config *config);

/* Writes what has changed, at the latest when the loop is freed. */
void flashes_free(struct flashes *flashes);

/* `state` is the instrument's. The first fills in what it does not know, before a measurement. The
 * second takes note of it, after one. Any instrument may be given. */
void flashes_recall(const struct flashes *flashes, const struct instrument_config *instrument,
                    void *state);
void flashes_note(struct flashes *flashes, const struct instrument_config *instrument,
                  const void *state);

/* The longest of its flashes, as remembered or else as configured. NEVER if it has none. */
nanos flashes_longest(const struct flashes *flashes, const struct instrument_config *instrument);
