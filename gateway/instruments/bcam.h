/* Shared by the BCAM's settings (bcam_settings.c) and its steps (bcam.c). */
#pragma once

#include "gateway/instruments/sensor.h"
#include "gateway/instruments/spots.h"

struct bcam_settings {
    struct sensor_settings camera;
    const char *source_driver;
    uint32_t source_socket, source_branch, source_power;
    unsigned source_type;           /* in the key's choices */
    enum device_type source_device; /* set by bcam_describe */
    struct integer_list source_elements;
    nanos flash, flash_max;
    bool adjust_flash, subtract_background, track;
    uint32_t spots, min_peak;
    struct threshold threshold;
};

extern const struct key bcam_keys[];

void bcam_describe(struct description *description);
