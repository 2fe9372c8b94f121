/* A voltmeter's line in a results file. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

/* Adds the four fields of one input: its mean and standard deviation, and the frequency and
 * amplitude of its strongest wave. */
void print_input_fields(struct step *step, const struct block *input, double volts,
                        double volts_per_count);
