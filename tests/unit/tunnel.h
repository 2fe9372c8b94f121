/* Seeded Rasnik and WPS pictures with known truth, as a tunnel gives them. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/lwdaq/simulator/cameras/mask.h"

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
    struct mask_view reflection; /* a second image of the mask */
    double reflectance;          /* its brightness, as a share of the first's */
    int slip_row, slip_columns;  /* from that row on, the picture lies further to the right */
};

/* Sharp, evenly lit and clean, with 9 pixels a square. */
struct tunnel tunnel_ideal(void);

/* 5 to 13 pixels a square, in any orientation and parity, turned by up to 0.16 rad, out of focus,
 * unevenly lit, with down to 12 counts of contrast. Half are dusty, and a third partly hidden. */
struct tunnel tunnel_random(uint32_t *seed);

struct image *tunnel_picture(const struct tunnel *tunnel);

/* Adds a reflection that lies `distance` um of the mask away, in any direction. The light is
 * lowered, so that the two together are as bright as the one was. */
void tunnel_reflect(struct tunnel *tunnel, double reflectance, double distance, uint32_t *seed);

double uniform(uint32_t *seed, double least, double most);

/* What both cameras of a WPS see. Places and sizes are in pixels, and levels in counts. */
struct wire_scene {
    double column, slope, width; /* of the wire, at the middle row */
    double light, depth;         /* `depth` is the share of the light that the wire hides */
    double blur, noise, light_slope;
    double stripes; /* the deviation between the columns of the sensor */
    struct speck dust[TUNNEL_MAX_DUST];
    struct glint {
        double offset, width; /* across the wire, from its middle */
        double top, bottom, light;
    } glint;
    struct droplet {
        double offset, row, half_width, half_length;
        double clear; /* the share of the light that passes through its middle */
    } droplet;
    struct bad_columns {
        int first, count;
        double gains[8];
    } bad;
    uint64_t seed; /* of the noise */
};

enum wire_flaw { WIRE_SOUND, WIRE_GLINT, WIRE_DROPLET, WIRE_ONLY_BAD_COLUMNS };

/* A wire 5 to 25 pixels wide, slanted by up to 80 mrad, out of focus and unevenly lit. A quarter
 * are exactly upright, and half have dust somewhere in the picture. */
struct wire_scene wire_scene_random(enum wire_flaw flaw, uint32_t *seed);

struct image *wire_picture(const struct wire_scene *scene);
