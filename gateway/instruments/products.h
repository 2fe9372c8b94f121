/* What instruments give besides readings. */
#pragma once

#include <stdatomic.h>
#include <stddef.h>

#include "gateway/base/clock.h"
#include "proto/controller.h"

enum { IMAGE_MAX_SPOTS = 16, FAST_MAX_RATE = 16384, FAST_MAX_SAMPLES = FAST_MAX_RATE / 16 };

struct image_spot {
    double column, row; /* of the centroid, in pixels from the outer top-left corner */
    struct bounds box;
};

/* Never changed once published, so any thread may read one that it holds. */
struct image {
    atomic_uint references;
    uint16_t rows, columns;
    struct bounds bounds; /* of the analysis */
    nanos unix_time;
    size_t spot_count;
    struct image_spot spots[IMAGE_MAX_SPOTS];
    uint8_t pixels[]; /* row by row */
};

struct image *image_new(uint16_t rows, uint16_t columns);
struct image *image_retain(struct image *image);
void image_release(struct image *image);
size_t image_size(const struct image *image);

/* Each returns a file's bytes for the caller to free. PNG takes milliseconds: do it off the loop.
 */
uint8_t *image_to_png(const struct image *image, size_t *length);
uint8_t *image_to_daq(const struct image *image, size_t *length);

/* One hardware-timed burst of a fast channel. */
struct fast_block {
    int64_t slot;     /* the sixteenth of a second that it belongs to, counted from 1970 */
    nanos unix_start; /* of the first sample */
    nanos period;     /* between samples, as the driver really takes them */
    uint32_t count;   /* measured; at most rate / 16 */
    bool over_range;
    int16_t samples[FAST_MAX_SAMPLES]; /* converter counts, never below -32767 */
};
