/* The heads that `--simulate` makes up for instruments that have no [device]. */
#pragma once

#include "gateway/config/expectation.h"
#include "gateway/lwdaq/simulator/device.h"

/* One head, for all the instruments that share it. */
struct stand_in {
    struct stand_in *next;
    const char *name;
    struct device_location place;
    const char *model; /* NULL for one that returns a level for each of its `words` */
    const char *keys;  /* of that model, as lines of a [device] */
    struct expected_picture *pictures;
    uint64_t fingerprint; /* of those pictures */
};

/* A stand-in camera that looks at a device's light sources. */
struct watcher {
    struct watcher *next;
    const struct device_config *camera;
};

/* The model that gives its volts, if that is none of `device_models`; otherwise NULL. */
const struct device_model *stand_in_circuit(const struct stand_in *stand_in);

/* Tells those who watch it that the driver is about to flash one of its sources. */
void stand_in_notice_flash(struct sim_device *source, uint8_t element);

/* From 0 up to 1, and always the same for one seed and index. */
double seeded_share(uint64_t seed, uint64_t index);

/* Has only `clock` and `pixels`, which a stand-in adds to its circuit. It is in cameras/. */
extern const struct device_model model_stand_in_camera;
