/* Seeded Rasnik pictures with known truth, as a tunnel gives them. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/lwdaq/simulator/mask.h"

enum { TUNNEL_MAX_DUST = 20 };

/* Of a TC255, with squares of 120 um. Places and sizes are in pixels, and levels in counts. */
struct tunnel {
    struct mask_view view;
    double contrast, stray_light, noise;
    double slope_x, slope_y, vignetting; /* how much of the light is lost at the edges */
    struct speck {
        double column, row, radius, depth;
    } dust[TUNNEL_MAX_DUST];
    double shadow_angle, hidden; /* the share of the width behind a straight edge */
    uint64_t seed;               /* of the noise */
};

/* Sharp, evenly lit and clean, with 9 pixels a square. */
struct tunnel tunnel_ideal(void);

/* 5 to 13 pixels a square, in any orientation and parity, turned by up to 0.16 rad, out of focus,
 * unevenly lit, with down to 12 counts of contrast. Half are dusty, and a third partly hidden. */
struct tunnel tunnel_random(uint32_t *seed);

struct image *tunnel_picture(const struct tunnel *tunnel);
