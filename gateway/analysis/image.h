/* A picture, with all that an analysis must know of how it was taken. */
#pragma once

#include <stdatomic.h>

#include "gateway/analysis/marks.h"
#include "gateway/base/clock.h"

enum { IMAGE_MAX_SPOTS = 16 };

struct sensor_traits {
    double pixel_um;
    double x_offset_um, y_offset_um; /* to add to a position */
    uint8_t saturation;              /* the count at which a pixel is full */
};

struct image_spot {
    double column, row; /* of the centroid, in pixels from the outer top-left corner */
    struct bounds box;
};

/* Never changed once published, so any thread may read one that it holds. */
struct image {
    atomic_uint references;
    uint16_t rows, columns;
    struct bounds bounds; /* of the analysis */
    struct sensor_traits traits;
    nanos unix_time;

    /* What it was made from, if it is not a picture as the sensor gave it. */
    struct image *unsubtracted;           /* before its background was taken away */
    struct image *parts[IMAGE_MAX_SPOTS]; /* one picture for each light source */
    size_t part_count;

    /* What was found in it. */
    struct marks marks;
    struct image_spot spots[IMAGE_MAX_SPOTS];
    size_t spot_count;

    uint8_t pixels[]; /* row by row */
};

/* It is black, and its bounds are the whole of it. */
struct image *image_new(uint16_t rows, uint16_t columns);
struct image *image_retain(struct image *image);
void image_release(struct image *image);

/* The number of its pixels. */
size_t image_size(const struct image *image);

/* All the memory that it holds, in bytes. */
size_t image_memory(const struct image *image);

/* Each gives a new image, which retains what it was made from. */
struct image *image_subtract(struct image *lit, const struct image *dark);
struct image *image_combine(struct image *const *parts, size_t count);

/* Lets go of what it was made from. */
void image_drop_origins(struct image *image);

/* The picture as the sensor gave it, which alone shows saturation. */
static inline const struct image *image_raw(const struct image *image)
{
    return image->unsubtracted ? image->unsubtracted : image;
}

/* An image without parts is its own only one. */
static inline const struct image *image_part(const struct image *image, size_t index)
{
    return image->part_count ? image->parts[index] : image;
}

static inline const uint8_t *image_row(const struct image *image, size_t row)
{
    return image->pixels + row * image->columns;
}
