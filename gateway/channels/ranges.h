/* The values that a channel is shown with, and those that an output can be set to. All are in the
 * channel's own unit, after its calibration. */
#pragma once

#include "gateway/config/channel.h"
#include "proto/operation.h"

struct value_range {
    double low, high;
};

/* Unless its keys say otherwise, what an output can be set to, or a little more than lies between
 * the alarm limits. Both ends are 0 if nothing tells. */
struct value_range display_range(const struct channel_config *channel);

/* Whether it shows what an operation sets. */
bool is_output(const struct channel_config *channel);
struct value_range output_range(const struct channel_config *output);

/* The operation after which the output reads `value`, or for an analog output the nearest that it
 * can. False if there is none. */
bool output_operation(const struct channel_config *output, double value,
                      struct operation *operation);
