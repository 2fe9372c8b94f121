/* A picture, the marks to draw over it, and the readings that an analysis finds in it. This file
 * and image.c need nothing else in this folder, and no library. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#include "gateway/base/clock.h"
#include "proto/driver.h"
#include "proto/status.h"

/* Marks show what an analysis found. They travel in an HTTP header, so they must stay few. Further
 * ones are left out. */
enum { MAX_MARKS = 400, MARK_TEXT_SIZE = 16 };

/* In pixels, from the outer top-left corner of the picture. */
struct image_point {
    double column, row;
};

enum mark_kind {
    MARK_BOX,   /* upright, with the corners `from` and `to` */
    MARK_LINE,  /* from `from` to `to` */
    MARK_CROSS, /* at `from` */
    MARK_LABEL, /* `text`, centred on `from` */
};

struct mark {
    enum mark_kind kind;
    bool bad; /* shows something that was refused */
    struct image_point from, to;
    char text[MARK_TEXT_SIZE]; /* ASCII */
};

/* Zeroed, it is empty. */
struct marks {
    struct mark *items;
    size_t count, capacity;
};

void marks_add(struct marks *marks, struct mark mark);
void marks_line(struct marks *marks, struct image_point from, struct image_point to);
void marks_label(struct marks *marks, struct image_point centre, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Around the outer edges of these pixels. */
void marks_box(struct marks *marks, struct bounds pixels);

/* Flags the marks from number `first` on as bad. */
void marks_set_bad(struct marks *marks, size_t first);

void marks_free(struct marks *marks);

const char *mark_kind_name(enum mark_kind kind);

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

/* A picture, with all that an analysis must know of how it was taken. It is never changed once
 * published, so any thread may read one that it holds. */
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

/* Releases the images that it was made from. */
void image_drop_origins(struct image *image);

/* The picture as the sensor gave it, which alone shows saturation. */
static inline const struct image *image_raw(const struct image *image)
{
    return image->unsubtracted ? image->unsubtracted : image;
}

/* For an image without parts, the image itself. */
static inline const struct image *image_part(const struct image *image, size_t index)
{
    return image->part_count ? image->parts[index] : image;
}

static inline const uint8_t *image_row(const struct image *image, size_t row)
{
    return image->pixels + row * image->columns;
}

enum { MAX_READINGS = 80, RESULT_LINE_SIZE = 768 };

/* Whether something can be trusted. `cause` is NULL if it can, and otherwise a constant text. */
struct assessment {
    enum quality quality;
    const char *cause;
};

/* What an analysis makes of a picture. An analysis is a pure function from a picture and settings
 * to findings, so the daemon and `lwgate analyse` share it, on any thread. Zeroed, it is empty. */
struct findings {
    struct reading readings[MAX_READINGS]; /* in the order of the instrument's channels */
    const char *cause;                     /* a constant text, if a reading is not good */
    const char *causes[MAX_READINGS];      /* likewise, for each */
    /* The fields that the makers' program prints after a step's name. Empty where it would print
     * an error. */
    char line[RESULT_LINE_SIZE];
    bool overexposed; /* the sensor is saturated or blooms, so the flash should be shorter */
    struct marks marks;
    struct image_spot spots[IMAGE_MAX_SPOTS];
    size_t spot_count;
};

void findings_set(struct findings *findings, size_t reading, double value);

/* Gives `count` readings, from `first` on, a quality that is not good. */
void findings_set_bad(struct findings *findings, size_t first, size_t count, enum quality quality,
                      const char *cause);

/* Gives every reading the quality, and flags every mark as bad. */
void findings_fail(struct findings *findings, enum quality quality, const char *cause);

/* Appends fields to the line. */
void findings_print(struct findings *findings, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Moves the marks and spots to the image. */
void findings_mark_image(struct findings *findings, struct image *image);
