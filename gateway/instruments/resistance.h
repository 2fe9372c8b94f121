/* Reading resistive sensors between a head's two reference resistors. */
#pragma once

#include "gateway/instruments/samples.h"
#include "proto/heads.h"

enum rtd_head { HEAD_A2053, HEAD_A2044 };

/* The start of the settings of a thermometer or a gauge. */
struct resistance_settings {
    enum rtd_head head;
    struct integer_list elements;
};

#define RESISTANCE_KEYS                                                                          \
    {KEY(struct resistance_settings, head, key_choice), CHOICES("A2053", "A2044"),               \
     .fallback = "A2053", .doc = "The A2044 has four elements"},                                 \
    {                                                                                            \
        KEY(struct resistance_settings, elements, key_integers),                                 \
            .fallback = "1 2 3 4", .min = 1, .max = A2053_ELEMENTS, .doc = "The sensors to read" \
    }

struct resistance_scale {
    double bottom, top; /* the values at the two references */
    struct sampling sampling;
};

void resistance_describe(struct description *description, const char *unit);
enum step_verdict resistance_step(struct step *step, const struct resistance_scale *scale);
