#include "gateway/lwdaq/simulator/wire.h"

#include <math.h>

#define SHADOW_DEPTH 0.8
#define BLUR_PIXELS 1.0
#define BLUR_REACH (6 * BLUR_PIXELS)
enum { WIRE_NUMBERS = 4 };

void wire_check(const struct wire_settings *settings, const struct device_config *config,
                struct diag *diag)
{
    if (settings->images.count && settings->images.count != WIRE_NUMBERS)
        diag_error(diag, section_line(config->section, "wire"),
                   "wire: %zu numbers are given; give a position and a rotation for each camera",
                   settings->images.count);
}

struct wire_view wire_view(const struct wire_settings *settings, struct device *device,
                           unsigned index, double lit_seconds, double time)
{
    double pixel_um = sensor_of_type(TYPE_TC255)->pixel_um;
    size_t first = (size_t)2 * index;
    if (!settings->images.count)
        return (struct wire_view){0};
    double position = device_sense(device, &settings->images, first, time, 0);
    double rotation = device_sense(device, &settings->images, first + 1, time, 0);
    return (struct wire_view){position / pixel_um, rotation / 1000, settings->width / pixel_um,
                              settings->brightness * 1000 * lit_seconds};
}

/* The share of a pixel's light that comes from beyond an edge at this distance. */
static double beyond(double distance)
{
    return erfc(distance / BLUR_PIXELS / M_SQRT2) / 2;
}

void wire_add_row(const struct wire_view *view, const struct sensor *sensor, unsigned row,
                  double *levels)
{
    double middle = view->column + view->slope * (row + 0.5 - sensor->rows / 2.0);
    for (unsigned column = 0; column < sensor->columns; column++) {
        double distance = fabs(column + 0.5 - middle), shadow = 0;
        if (distance < view->width / 2 + BLUR_REACH)
            shadow = beyond(distance - view->width / 2) - beyond(distance + view->width / 2);
        levels[column] += view->height * (1 - SHADOW_DEPTH * shadow);
    }
}
