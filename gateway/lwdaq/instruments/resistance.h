/* The thermometer and the gauge, which read resistive sensors between a head's two reference
 * resistors.
 *
 * A head's offset moves after it wakes, and after an input has been at a rail. It moves every
 * input alike. So the bottom reference is read before and after each sensor, and the two show both
 * the offset and how far it can have moved in between. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"
#include "proto/heads.h"

/* Of a thermometer or a gauge. */
struct resistance_settings {
    enum rtd_kind head;
    struct integer_list elements;
    struct integer_list result_elements;
    double bottom, top; /* the values at the two references */
};

/* Whether its settings are a `struct resistance_settings`. */
bool is_resistive(const struct instrument_config *instrument);

/* How far the head's offset and noise can move a good reading, in its own unit. */
double resistance_accuracy(const struct resistance_settings *settings);
