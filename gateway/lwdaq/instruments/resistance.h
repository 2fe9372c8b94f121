/* Reading resistive sensors between a head's two reference resistors.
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

extern const struct key_type key_result_elements;

#define RESISTANCE_KEYS                                                                            \
    {KEY(struct resistance_settings, head, key_choice), .choices = rtd_head_names,                 \
     .fallback = "A2053", .doc = "They have 11, 4, 2 and 8 elements"},                             \
        {KEY(struct resistance_settings, elements, key_integers), .fallback = "1 2 3 4", .min = 1, \
         .max = RTD_MAX_ELEMENTS, .doc = "The sensors to read. On an A3022 the default is `1 2`"}, \
    {                                                                                              \
        KEY(struct resistance_settings, result_elements, key_result_elements),                     \
            .min = 1, .max = RTD_MAX_ELEMENTS,                                                     \
            .doc = "The fields of its line in a results file: some of `elements`, and `B` and "    \
                   "`T` for the references. By default `elements`"                                 \
    }

struct resistance_state {
    bool railed[RTD_MAX_ELEMENTS];   /* by channel, when it was last read */
    uint8_t order[RTD_MAX_ELEMENTS]; /* the channels that the running step reads */
    size_t count, healthy;           /* the healthy ones come first */
};

void resistance_describe(struct description *description, const char *unit);

/* `makers_period` is the time between the 340 samples of one of their blocks. */
enum step_verdict resistance_step(struct step *step, nanos makers_period);

/* Whether its settings are a `struct resistance_settings`. */
bool is_resistive(const struct instrument_config *instrument);

/* How far the head's offset and noise can move a good reading, in its own unit. */
double resistance_accuracy(const struct resistance_settings *settings);
