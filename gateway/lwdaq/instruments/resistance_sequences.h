/* The blocks of samples that a resistive head is asked for, by our sequence and by the makers'. */
#pragma once

#include "gateway/lwdaq/instruments/resistance.h"

/* A sensor's place between the references, from 0 at the bottom to 1 at the top. */
struct share {
    double value, doubt;
    bool railed;
};

/* How one sequence asks for the channels in the state's `order`, and takes their shares from its
 * bytes. `take` is false if the references failed the step. */
struct resistance_sequence {
    void (*ask)(struct step *step, nanos makers_period);
    bool (*take)(struct step *step, nanos makers_period, struct share *shares);
};

/* By enum job_sequence. */
extern const struct resistance_sequence resistance_sequences[];
