/* What a simulated camera looks at, and the picture that it makes of it. */
#pragma once

#include "gateway/lwdaq/simulator/cameras/mask.h"
#include "gateway/lwdaq/simulator/device.h"

enum { SCENE_SPOTS = 16 };

struct scene {
    unsigned sensor; /* in `sensors` */
    struct signal_list spots;
    const char *source_names, *image_path;
    struct integer_list source_elements;
    struct real_list brightness;
    double spot_size, background, ambient, noise, full, dark_current;
    uint32_t seen_by;
    struct {
        struct signal_list position;
        struct mask_view view;
        double brightness;
        const char *source_name;
        uint32_t element;
        const struct device_config *source; /* set by scene_check, if there is a mask */
    } mask;
    /* A stretched wire, as the cameras of a wire position sensor see it against their light. */
    struct {
        struct signal_list images; /* position and rotation, for each camera */
        double width, brightness;
    } wire;

    /* Set by scene_check. */
    size_t spot_count;
    const struct device_config *sources[SCENE_SPOTS];
    uint8_t *image;
};

/* What a sensor has gathered since it was cleared. */
struct sensor_charge {
    unsigned sensor; /* of its head, from 0 */
    double seconds;
    double lit_seconds[SCENE_SPOTS], mask_seconds, wire_seconds;
};

extern const struct key scene_keys[];

/* `has_source` tells whether a device has a light source with that number. */
void scene_check(struct scene *scene, const struct device_config *camera,
                 bool (*has_source)(const struct device_config *, unsigned),
                 const struct device_check *check);

void scene_draw(const struct scene *scene, struct sim_device *camera, const struct sensor *read_as,
                const struct sensor_charge *charge, double time, uint8_t *out);

/* In one picture, in pixels and counts. */
struct wire_view {
    double column, slope, width, height;
};

struct spot_view {
    double column, row, height, sigma; /* in the pixels as read */
};

/* All that falls on the sensor in one picture. */
struct scene_view {
    struct spot_view spots[SCENE_SPOTS];
    size_t spot_count;
    double seconds; /* of the exposure */
    struct mask_view mask;
    double mask_height;
    struct wire_view wire;
};

/* The second half of scene_draw. Of the scene it uses only what belongs to the sensor. */
void scene_draw_view(const struct scene *scene, const struct scene_view *view,
                     struct sim_device *camera, const struct sensor *read_as, uint8_t *out);
