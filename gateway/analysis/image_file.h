/* The files that hold a picture: PNG, GIF and the makers' .daq. In any of them the makers put a
 * header in the first pixels of row 0, with the picture's size and bounds. */
#pragma once

#include "gateway/analysis/image.h"

enum {
    IMAGE_FILE_MAX_BYTES = 20 << 20,
    IMAGE_MIN_SIDE = 16,
    IMAGE_MAX_SIDE = 4096,
    IMAGE_MAX_PIXELS = 2048 * 2048,
    IMAGE_HEADER_SIZE = 13, /* with an empty comment */
    IMAGE_FAULT_SIZE = 200,
};

/* Each returns a file's bytes for the caller to free. PNG takes milliseconds: do it off the loop.
 */
uint8_t *image_to_png(const struct image *image, size_t *length);
uint8_t *image_to_daq(const struct image *image, size_t *length);

/* A PNG from which image_decode gives back all that an analysis uses. It has the makers' header.
 * The pixels under that, and the pictures that this one was made from, are in private chunks. */
uint8_t *image_to_whole_png(const struct image *image, size_t *length);

/* `colours` has the red, green and blue of each pixel. */
uint8_t *colours_to_png(const uint8_t *colours, uint32_t rows, uint32_t columns, size_t *length);

/* A PNG for people to look at: enlarged, with its contrast stretched, and with its bounds in blue
 * and its marks in green, or in red where they are bad. */
uint8_t *image_to_overlay(const struct image *image, size_t *length);

/* What a file gave. */
struct decoded_image {
    struct image *image; /* for the caller to release; NULL if the file was refused */
    bool has_bounds;     /* from its header */
    char fault[IMAGE_FAULT_SIZE];
};

/* Each tells the format from the bytes, and never from the name. */
struct decoded_image image_decode(const uint8_t *bytes, size_t length);
struct decoded_image image_read_file(const char *path);

/* The rest is shared with png.c. */

void decode_png(const uint8_t *bytes, size_t length, struct decoded_image *decoded);

/* Each returns false, and writes the cause to `fault`, if the file cannot be used. */
bool decoded_allocate(struct decoded_image *decoded, uint32_t rows, uint32_t columns);
bool decoded_refuse(struct decoded_image *decoded, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Takes the bounds from the first pixels, if they are the header of this picture. */
void decoded_read_header(struct decoded_image *decoded);

void image_write_header(const struct image *image, uint8_t header[IMAGE_HEADER_SIZE]);

/* Exact for a pixel that is grey already. */
static inline uint8_t grey_of(unsigned red, unsigned green, unsigned blue)
{
    return (uint8_t)((red + green + blue + 1) / 3);
}
