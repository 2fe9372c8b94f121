/* For the table: which computed channels are due, and what their inputs come to. */
#pragma once

#include "gateway/channels/channel.h"
#include "gateway/config/config.h"
#include "gateway/config/source.h"

struct computing *computing_new(const struct config *config);
void computing_free(struct computing *computing);

/* `by_reading` tells a measurement from a mere change of status. */
void computing_make_due(struct computing *computing, const struct computed_config *computed,
                        bool by_reading);

/* Takes the next that is due, or returns NULL. None comes before any of its inputs. */
const struct computed_config *computing_next(struct computing *computing, bool *by_reading);

/* In both, `channels` is by number. */

/* The channel as its inputs now make it, and the Unix time of that change. */
struct channel computed_state(const struct computed_config *computed,
                              const struct channel *channels, nanos now, nanos *unix_time);

enum { COMPUTED_CAUSE_SIZE = 2 * MAX_NAME };

/* Why it is not good; perhaps in `text`. */
const char *computed_cause(const struct computed_config *computed, const struct channel *channels,
                           char text[COMPUTED_CAUSE_SIZE]);
