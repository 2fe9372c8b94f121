/* A picture for people to look at: enlarged, with its contrast stretched, and with its bounds in
 * blue and its marks in green, or in red where they are bad. */
#pragma once

#include "gateway/analysis/image.h"

/* Returns a PNG file's bytes for the caller to free. */
uint8_t *image_to_overlay(const struct image *image, size_t *length);
