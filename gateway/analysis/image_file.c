#include "gateway/analysis/image_file.h"

#include <png.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

enum { DAQ_HEADER = 12 };

uint8_t *image_to_png(const struct image *image, size_t *length)
{
    png_image png = {.version = PNG_IMAGE_VERSION,
                     .width = image->columns,
                     .height = image->rows,
                     .format = PNG_FORMAT_GRAY,
                     .flags = PNG_IMAGE_FLAG_FAST};
    png_alloc_size_t size = 2 * image_size(image) + 4096; /* more than noise takes */
    uint8_t *bytes = xcalloc(size, 1);
    /* With room enough, only a lack of memory can fail it. */
    must(png_image_write_to_memory(&png, bytes, &size, 0, image->pixels, 0, NULL) ? bytes : NULL);
    *length = size;
    return bytes;
}

/* The header, and an empty text, take the start of row 0, which is never analysed. */
uint8_t *image_to_daq(const struct image *image, size_t *length)
{
    const struct bounds *bounds = &image->bounds;
    const uint16_t header[] = {(uint16_t)(image->rows - 1),
                               (uint16_t)(image->columns - 1),
                               bounds->top,
                               bounds->left,
                               bounds->bottom,
                               bounds->right};
    *length = image_size(image);
    uint8_t *bytes = memcpy(xcalloc(*length, 1), image->pixels, *length);
    for (size_t i = 0; i < ARRAY_LEN(header); i++)
        put_be16(bytes + 2 * i, header[i]);
    bytes[DAQ_HEADER] = '\0';
    return bytes;
}
