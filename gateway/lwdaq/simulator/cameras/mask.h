/* A back-lit Rasnik mask, as a lens casts it onto a sensor. */
#pragma once

#include "proto/driver.h"

/* The terms are those of a Rasnik's result, with the middle of the sensor as its reference. */
struct mask_view {
    double x, y;   /* the point of the mask that lands there, in um */
    double square; /* in um */
    double magnification;
    double rotation; /* in mrad */
    uint32_t orientation;
    bool negative;
    double blur; /* the standard deviation, in um on the sensor; less than half a square there */
};

/* Adds to each pixel of a row its share of `brightness`, which a bright square has. */
void mask_add_row(const struct mask_view *view, const struct sensor *sensor, unsigned row,
                  double brightness, double *levels);
