/* What the kernel says of a network interface. */
#pragma once

#include <stdbool.h>

struct netdev {
    unsigned index; /* 0 if there is no such interface; another one if it was made anew */
    bool is_can;
    bool is_virtual; /* vcan or vxcan, which have no controller */
    bool up;
};

/* May wait for the kernel's lock on interfaces. */
struct netdev netdev_find(const char *name);
