/* The health of the gateway and its buses, for the API and the metrics alike. */
#pragma once

#include "gateway/engine/engine.h"

struct health_flag {
    enum health_bit bit;
    const char *name; /* NULL ends the table */
    const char *help;
};

extern const struct health_flag health_flags[];

enum { BUS_HEALTH_SIZE = 256 };

/* Returns false if the bus has a fault. */
bool bus_health(const struct bus *bus, char text[BUS_HEALTH_SIZE]);
