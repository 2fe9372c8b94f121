/* What operators have set on one driver. The engine writes it; the relay obeys it. */
#pragma once

#include "proto/heads.h"

enum cycled_power { CYCLED_NOT, CYCLED_ON, CYCLED_OFF };

struct driver_switches {
    bool power_off;
    bool hands_off;           /* no power is switched, whatever the rest says */
    enum cycled_power cycled; /* by a cycle; `power_off` wins */
    uint16_t sockets_off;     /* bit s: the repeater on socket s */
    struct held_outputs held[DEVICE_ADDRESSES];
};
