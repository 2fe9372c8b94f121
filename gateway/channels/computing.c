#include "gateway/channels/computing.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/formulas/formula.h"
#include "proto/bytes.h"

struct computing {
    const struct config *config;
    uint32_t due_count, first_due; /* no rank below the second is due */
    uint8_t *is_due, *by_reading;  /* by rank */
};

struct computing *computing_new(const struct config *config)
{
    struct computing *computing = NEW(struct computing);
    computing->config = config;
    computing->is_due = xcalloc(config->computed_count, 1);
    computing->by_reading = xcalloc(config->computed_count, 1);
    return computing;
}

void computing_free(struct computing *computing)
{
    free(computing->is_due);
    free(computing->by_reading);
    free(computing);
}

void computing_make_due(struct computing *computing, const struct computed_config *computed,
                        bool by_reading)
{
    uint32_t rank = computed->rank;
    computing->first_due = computing->due_count ? MIN(computing->first_due, rank) : rank;
    computing->due_count += !computing->is_due[rank];
    computing->is_due[rank] = true;
    computing->by_reading[rank] |= by_reading;
}

const struct computed_config *computing_next(struct computing *computing, bool *by_reading)
{
    if (!computing->due_count)
        return NULL;
    const uint8_t *found = memchr(computing->is_due + computing->first_due, true,
                                  computing->config->computed_count - computing->first_due);
    uint32_t rank = computing->first_due = (uint32_t)(found - computing->is_due);
    *by_reading = computing->by_reading[rank];
    computing->is_due[rank] = computing->by_reading[rank] = false;
    computing->due_count--;
    return computing->config->computed[rank];
}

struct computation compute(const struct computed_config *computed, const struct channel *channels)
{
    struct computation result = {.measured.monotonic = NEVER, .expires = NEVER};
    double values[FORMULA_MOST_INPUTS];
    for (uint32_t i = 0; i < computed->input_count; i++) {
        const struct channel *input = &channels[computed->inputs[i].channel];
        if (!channel_is_good(input))
            return (struct computation){.reading = {NAN, status_quality(input->status)},
                                        .culprit = input,
                                        .measured.unix_time = input->updated,
                                        .expires = NEVER};
        values[i] = input->value;
        result.measured.monotonic = MIN(result.measured.monotonic, input->measured);
        result.measured.unix_time = MAX(result.measured.unix_time, input->unix_time);
        result.expires = MIN(result.expires, input->expires);
    }
    result.reading = (struct reading){formula_evaluate(computed->formula, values), QUALITY_GOOD};
    return result;
}
