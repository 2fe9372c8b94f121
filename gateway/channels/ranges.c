#include "gateway/channels/ranges.h"

#include <math.h>

#include "gateway/channels/curve.h"
#include "gateway/config/instrument.h"

#define DISPLAY_MARGIN 0.1 /* of the span between the alarm limits */
#define ROUNDING_ERROR 1e-6

struct value_range display_range(const struct channel_config *channel)
{
    const struct channel_limits *limits = channel->limits;
    double margin = DISPLAY_MARGIN * (limits->alarm_high - limits->alarm_low);
    if (!isnan(limits->display_low))
        return (struct value_range){limits->display_low, limits->display_high};
    if (is_output(channel))
        return output_range(channel);
    if (!isnan(margin))
        return (struct value_range){limits->alarm_low - margin, limits->alarm_high + margin};
    return (struct value_range){0, 0};
}

bool is_output(const struct channel_config *channel)
{
    return channel->output != OUTPUT_NONE;
}

static unsigned max_code(const struct channel_config *output)
{
    unsigned head = output->source->instrument->outputs.head;
    return output->output == OUTPUT_LOGIC ? io_heads[head].max_outputs : DAC_MAX_CODE;
}

/* NaN outside its table. */
static double value_of(const struct channel_config *output, unsigned code)
{
    return (output->curve ? curve_apply(output->curve, code) : code) * output->scale +
           output->offset;
}

struct value_range output_range(const struct channel_config *output)
{
    struct value_range range = {NAN, NAN};
    for (unsigned code = 0; code <= max_code(output); code++)
        range = (struct value_range){fmin(range.low, value_of(output, code)),
                                     fmax(range.high, value_of(output, code))};
    return range;
}

bool output_operation(const struct channel_config *output, double value,
                      struct operation *operation)
{
    bool is_logic = output->output == OUTPUT_LOGIC;
    *operation = (struct operation){.kind = is_logic ? OPERATION_OUTPUTS : OPERATION_ANALOG,
                                    .target = (uint16_t)output->source->instrument->number,
                                    .element = (uint8_t)(output->output - OUTPUT_LOGIC)};
    double least_miss = INFINITY;
    for (unsigned code = 0; code <= max_code(output); code++) {
        if (fabs(value_of(output, code) - value) < least_miss) {
            least_miss = fabs(value_of(output, code) - value);
            operation->value = (uint16_t)code;
        }
    }
    struct value_range range = output_range(output);
    return least_miss < ROUNDING_ERROR * fabs(output->scale) ||
           (!is_logic && value >= range.low && value <= range.high);
}
