/* For the table: which computed channels are due, and what their inputs come to. */
#pragma once

#include "gateway/channels/channel.h"

struct computing *computing_new(const struct config *config);
void computing_free(struct computing *computing);

/* `by_reading` tells a measurement from a mere change of status. */
void computing_make_due(struct computing *computing, const struct computed_config *computed,
                        bool by_reading);

/* Takes the next that is due, or returns NULL. None comes before any of its inputs. */
const struct computed_config *computing_next(struct computing *computing, bool *by_reading);

struct computation {
    struct reading reading;
    const struct channel *culprit; /* the first input that is not good, or NULL */
    /* The oldest input's on the monotonic clock, which gives the age; the newest's in Unix time. */
    struct moment measured;
    nanos expires; /* the first input to do so */
};

/* `channels` is by number. */
struct computation compute(const struct computed_config *computed, const struct channel *channels);
