/* Planted values: sums of a constant, sines, ramps and seeded noise. */
#pragma once

#include "gateway/config/keys.h"

enum { SIGNAL_TERMS = 4 };

struct sim_signal {
    double constant;
    size_t term_count;
    struct signal_term {
        enum { TERM_SINE, TERM_RAMP, TERM_NOISE } kind;
        double size, second; /* amplitude and hertz; slope and period; rms and seed */
    } terms[SIGNAL_TERMS];
};

struct signal_list {
    const struct sim_signal *items;
    size_t count;
};

/* struct signal_list, from such as: 20  21.5+sine(0.5 0.1)+noise(0.01)  open */
extern const struct key_type key_signals;

/* `draws` counts the noise taken so far, so that a run repeats whatever its timing. */
double signal_value(const struct sim_signal *signal, double seconds, uint64_t *draws);

/* SplitMix64. */
uint64_t mixed_bits(uint64_t number);

/* Gaussian, with an rms of 1. */
double noise_draw(uint64_t seed, uint64_t *draws);
