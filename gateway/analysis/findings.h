/* What an analysis makes of a picture. An analysis is a pure function from a picture and settings
 * to findings, so the daemon and `lwgate analyse` share it, on any thread. */
#pragma once

#include "gateway/analysis/image.h"
#include "proto/status.h"

enum { MAX_READINGS = 80, RESULT_LINE_SIZE = 768 };

/* Whether something can be trusted. `cause` is NULL if it can, and otherwise a constant text. */
struct trust {
    enum quality quality;
    const char *cause;
};

/* Zeroed, it is empty. */
struct findings {
    struct reading readings[MAX_READINGS]; /* in the order of the instrument's channels */
    const char *cause;                     /* a constant text, if a reading is not good */
    /* The fields that the makers' program prints after a step's name. Empty where it would print
     * an error. */
    char line[RESULT_LINE_SIZE];
    bool overexposed; /* light has spilt, so that the flash should be shorter */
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
