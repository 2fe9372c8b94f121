/* The files that hold a picture. */
#pragma once

#include "gateway/analysis/image.h"

/* Each returns a file's bytes for the caller to free. PNG takes milliseconds: do it off the loop.
 */
uint8_t *image_to_png(const struct image *image, size_t *length);
uint8_t *image_to_daq(const struct image *image, size_t *length);
