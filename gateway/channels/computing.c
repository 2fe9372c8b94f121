#include "gateway/channels/computing.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/formula.h"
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

struct computation {
    struct reading reading;
    const struct channel *culprit; /* an input that is not good, or NULL */
    /* The oldest input's on the monotonic clock, which gives the age; the newest's in Unix time. */
    struct timestamp measured;
    nanos newest;  /* the newest input's on the monotonic clock */
    nanos expires; /* the first input to do so */
};

/* Input `first` is the first that is not good. One that is out of service goes before it. */
static struct computation blame_input(const struct computed_config *computed,
                                      const struct channel *channels, uint32_t first)
{
    const struct channel *culprit = &channels[computed->inputs[first].channel];
    for (uint32_t i = first; i < computed->input_count && channel_is_in_service(culprit); i++)
        if (!channel_is_in_service(&channels[computed->inputs[i].channel]))
            culprit = &channels[computed->inputs[i].channel];
    return (struct computation){.reading = {NAN, status_quality(culprit->status)},
                                .culprit = culprit,
                                .measured.unix_time = culprit->updated,
                                .expires = NEVER};
}

static void add_to_summary(struct formula_summary *summary, double value, bool is_first)
{
    double *parts = summary->parts;
    if (is_first)
        *summary = (struct formula_summary){{[SUMMARY_MIN] = value, [SUMMARY_MAX] = value}};
    parts[SUMMARY_MIN] = MIN(parts[SUMMARY_MIN], value);
    parts[SUMMARY_MAX] = MAX(parts[SUMMARY_MAX], value);
    parts[SUMMARY_SUM] += value;
    parts[SUMMARY_COUNT]++;
}

static struct computation compute(const struct computed_config *computed,
                                  const struct channel *channels)
{
    struct computation result = {.measured.monotonic = NEVER, .expires = NEVER};
    double values[FORMULA_MAX_INPUTS];
    struct formula_summary summaries[FORMULA_MAX_INPUTS];
    for (uint32_t i = 0, name = 0, first = 0; i < computed->input_count; i++) {
        const struct channel *input = &channels[computed->inputs[i].channel];
        if (!channel_is_good(input))
            return blame_input(computed, channels, i);
        values[name] = input->value;
        if (computed->input_ends)
            add_to_summary(&summaries[name], input->value, i == first);
        if (!computed->input_ends || i + 1 == computed->input_ends[name]) {
            name++;
            first = i + 1;
        }
        result.measured.monotonic = MIN(result.measured.monotonic, input->measured);
        result.measured.unix_time = MAX(result.measured.unix_time, input->unix_time);
        result.newest = MAX(result.newest, input->measured);
        result.expires = MIN(result.expires, input->expires);
    }
    result.reading =
        (struct reading){formula_evaluate(computed->formula, values, summaries), QUALITY_GOOD};
    return result;
}

struct channel computed_state(const struct computed_config *computed,
                              const struct channel *channels, nanos now, nanos *unix_time)
{
    struct computation result = compute(computed, channels);
    struct channel next = channels[computed->channel->number];
    /* A fault that was hidden behind another shows only now. */
    *unix_time =
        result.culprit && !channel_is_good(&next) ? clock_unix() : result.measured.unix_time;
    channel_compute(&next, result.reading, result.measured, result.newest);
    if (result.culprit && !channel_is_in_service(result.culprit))
        next.cause = CAUSE_OUT_OF_SERVICE;
    if (next.expires <= now) {
        *unix_time = timestamp_at(next.expires).unix_time;
        channel_mark(&next, QUALITY_STALE);
    }
    if (channel_is_good(&next))
        next.expires = MIN(next.expires, result.expires);
    return next;
}

const char *computed_cause(const struct computed_config *computed, const struct channel *channels,
                           char text[COMPUTED_CAUSE_SIZE])
{
    const struct channel *culprit = compute(computed, channels).culprit;
    if (culprit)
        return text_format(text, COMPUTED_CAUSE_SIZE, "its input %s is %s", culprit->config->name,
                           channel_is_in_service(culprit)
                               ? quality_name(status_quality(culprit->status))
                               : "out of service");
    return status_quality(channels[computed->channel->number].status) == QUALITY_STALE
               ? "an input is older than max_age"
               : "the result is not a finite number";
}
