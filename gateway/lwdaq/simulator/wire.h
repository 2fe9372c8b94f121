/* A stretched wire, as the cameras of a wire position sensor see it against their light. */
#pragma once

#include "gateway/lwdaq/simulator/device.h"

struct wire_settings {
    struct signal_list images; /* position and rotation, for each camera */
    double width, brightness;
};

/* The rows of a `struct wire_settings` that is the member `wire` of `owner`. */
// clang-format off
#define WIRE_KEYS(owner) \
    {NAMED_KEY("wire", owner, wire.images, key_signals), \
     .doc = "The wire as camera 1 sees it, and then camera 2: its middle in um, half-way down " \
            "the picture, and its rotation in mrad"}, \
    {NAMED_KEY("wire_width", owner, wire.width, key_real), .fallback = "100", .min = 1, \
     .max = 3000, .doc = "Of its image, in um"}, \
    {NAMED_KEY("wire_light", owner, wire.brightness, key_real), .fallback = "3", .max = 1e6, \
     .doc = "The counts that the light behind it adds in 1 ms"}
// clang-format on

void wire_check(const struct wire_settings *settings, const struct device_config *config,
                struct diag *diag);

/* In one picture, in pixels and counts. */
struct wire_view {
    double column, slope, width, height;
};

/* What camera number `index`, from 0, has gathered while the light was on for `lit_seconds`. */
struct wire_view wire_view(const struct wire_settings *settings, struct device *device,
                           unsigned index, double lit_seconds, double time);

void wire_add_row(const struct wire_view *view, const struct sensor *sensor, unsigned row,
                  double *levels);
