/* The resistance measurement that the A2053 and the A2044 share. */
#pragma once

#include "gateway/simulator/device.h"

/* The element, from 1, that the word selects; 0 if none. */
unsigned rtd_selected(uint16_t word, unsigned elements);

/* What the head returns for its latest word. `excess` warms the selected sensor. */
double rtd_volts(struct device *device, const struct signal_list *values, unsigned elements,
                 double time, double excess);
