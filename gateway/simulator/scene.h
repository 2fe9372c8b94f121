/* What a simulated camera looks at, and the picture that it makes of it. */
#pragma once

#include "gateway/simulator/device.h"
#include "gateway/simulator/mask.h"

enum { SCENE_SPOTS = 16 };

struct scene {
    unsigned sensor; /* in `sensors` */
    struct signal_list spots;
    const char *source_names, *image_path;
    struct integer_list source_elements;
    struct real_list brightness;
    double spot_size, background, ambient, noise;
    uint32_t seen_by;
    struct {
        struct signal_list position;
        struct mask_view view;
        double brightness;
        const char *source_name;
        uint32_t element;
        const struct device_config *source; /* set by scene_check, if there is a mask */
    } mask;

    /* Set by scene_check. */
    size_t spot_count;
    const struct device_config *sources[SCENE_SPOTS];
    uint8_t *image;
};

/* What a sensor has gathered since it was cleared. */
struct charge {
    double seconds;
    double lit_seconds[SCENE_SPOTS], mask_seconds;
};

extern const struct key scene_keys[];

/* `source_count` gives the number of light sources of a device. */
void scene_check(struct scene *scene, const struct device_config *camera,
                 unsigned (*source_count)(const struct device_config *),
                 const struct device_check *check);

void scene_draw(const struct scene *scene, struct device *camera, const struct sensor *read_as,
                const struct charge *charge, double time, uint8_t *out);
