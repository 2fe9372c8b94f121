/* Finding the straight, nearly upright edges in a picture. */
#pragma once

#include "gateway/analysis/threshold.h"

struct edge_search {
    struct threshold threshold; /* on the gradient along the rows */
    bool smooth, merge;
};

/* Sums over its pixels, each weighted by its gradient. u is a pixel's column and v its row. */
struct edge_sums {
    double weight, u, v, uv, vv;
};

struct image_edge {
    struct edge_sums sums;
    struct bounds box;
    unsigned rows;   /* in which it was seen */
    bool rises;      /* the picture is brighter to its right */
    double steepest; /* its greatest gradient, in the picture's counts across two pixels */
    uint8_t brightest;
};

enum { MAX_EDGES = 64 };

/* Fills `edges` with those within `area`, the strongest first, and returns their number. */
size_t find_edges(const struct image *image, struct bounds area, const struct edge_search *search,
                  struct image_edge edges[MAX_EDGES]);

/* Of its fitted line, in pixels from the outer top-left corner. */
double edge_slope(const struct image_edge *edge);
double edge_column(const struct image_edge *edge, double row);

/* Whether `piece` lies on the line of `edge`, and faces the same way. */
bool edge_continues(const struct image_edge *edge, const struct image_edge *piece);

/* What the picture across an edge's line shows of the edge. */
struct edge_shape {
    bool straight; /* nearly all of it lies on its line */
    bool single;   /* no other edge runs beside it */
    bool abrupt;   /* it begins within one column, without the blur of a lens */
    bool in_focus; /* it is abrupt, but covers its first column in part and the next two fully */
};

/* `outwards` is -1 for a wire's left edge, and 1 for its right. The width is in pixels. */
struct edge_shape edge_shape(const struct image *image, struct bounds area,
                             const struct image_edge *edge, int outwards, double wire_width);
