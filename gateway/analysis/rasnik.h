/* The analysis of a Rasnik: which point of a coded chessboard mask the camera looks at. Its stages
 * are in rasnik/, and rasnik.c runs them in turn. */
#pragma once

#include "gateway/analysis/image.h"

/* The point of the sensor for which the mask's position is given. */
struct rasnik_reference {
    enum { REFERENCE_SENSOR, REFERENCE_BOUNDS, REFERENCE_CORNER, REFERENCE_GIVEN } kind;
    double u, v; /* in um, if given */
};

struct rasnik_analysis {
    double square;        /* in um */
    unsigned orientation; /* 1 to 4, or 0 to find it */
    double rotation;      /* the rough one, in mrad: it says which axis is X */
    struct rasnik_reference reference;
};

enum rasnik_reading {
    RASNIK_X,
    RASNIK_Y,
    RASNIK_MAG_X,
    RASNIK_MAG_Y,
    RASNIK_ROTATION,
    RASNIK_ERROR,
    RASNIK_ORIENTATION,
};

/* In pixels. It needs none of the image's pixels. */
struct image_point rasnik_reference_point(const struct rasnik_reference *reference,
                                          const struct image *image);

void analyse_rasnik(const struct rasnik_analysis *settings, const struct image *image,
                    struct findings *findings);
