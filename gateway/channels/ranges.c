#include "gateway/channels/ranges.h"

#include <math.h>
#include <string.h>

#include "proto/heads.h"

#define DISPLAY_MARGIN 0.1 /* of the span between the alarm limits */
#define ROUNDING_ERROR 1e-6

struct range display_range(const struct channel_config *channel)
{
    double margin = DISPLAY_MARGIN * (channel->alarm_high - channel->alarm_low);
    if (is_output(channel))
        return output_range(channel);
    if (!isnan(margin))
        return (struct range){channel->alarm_low - margin, channel->alarm_high + margin};
    return (struct range){0, 0};
}

bool is_output(const struct channel_config *channel)
{
    const struct instrument_config *instrument = channel->source->instrument;
    return instrument && instrument->has_outputs &&
           strcmp(channel->name + strlen(instrument->name), ".out") == 0;
}

struct range output_range(const struct channel_config *output)
{
    double lowest = output->offset, highest = A2057_OUTPUTS * output->scale + output->offset;
    return (struct range){fmin(lowest, highest), fmax(lowest, highest)};
}

bool output_operation(const struct channel_config *output, double value,
                      struct operation *operation)
{
    double raw = (value - output->offset) / output->scale, code = round(raw);
    if (!(code >= 0 && code <= A2057_OUTPUTS && fabs(raw - code) < ROUNDING_ERROR))
        return false;
    *operation = (struct operation){.kind = OPERATION_OUTPUTS,
                                    .target = (uint16_t)output->source->instrument->number,
                                    .value = (uint16_t)code};
    return true;
}
