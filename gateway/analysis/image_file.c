#include "gateway/analysis/image_file.h"

#include <errno.h>
#include <gif_lib.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "proto/bytes.h"

/* Reads the first picture of a GIF file, with giflib. */

struct input {
    const uint8_t *bytes;
    size_t length;
};

static int read_input(GifFileType *gif, GifByteType *out, int wanted)
{
    struct input *input = gif->UserData;
    size_t length = MIN((size_t)wanted, input->length);
    memcpy(out, input->bytes, length);
    input->bytes += length;
    input->length -= length;
    return (int)length;
}

static bool refuse(struct decoded_image *decoded, int error)
{
    const char *text = error == D_GIF_ERR_READ_FAILED ? "it ends too soon" : GifErrorString(error);
    return decoded_refuse(decoded, "it is a damaged GIF: %s", text ? text : "it has no picture");
}

static bool skip_extension(GifFileType *gif)
{
    int code;
    GifByteType *block;
    bool good = DGifGetExtension(gif, &code, &block) == GIF_OK;
    while (good && block)
        good = DGifGetExtensionNext(gif, &block) == GIF_OK;
    return good;
}

static bool find_picture(GifFileType *gif)
{
    GifRecordType type = UNDEFINED_RECORD_TYPE;
    while (DGifGetRecordType(gif, &type) == GIF_OK && type == EXTENSION_RECORD_TYPE)
        if (!skip_extension(gif))
            return false;
    return type == IMAGE_DESC_RECORD_TYPE && DGifGetImageDesc(gif) == GIF_OK;
}

static bool read_rows(GifFileType *gif, struct image *image, size_t first, size_t stride)
{
    for (size_t row = first; row < image->rows; row += stride)
        if (DGifGetLine(gif, image->pixels + row * image->columns, image->columns) != GIF_OK)
            return false;
    return true;
}

static bool read_indices(GifFileType *gif, struct image *image)
{
    if (!gif->Image.Interlace)
        return read_rows(gif, image, 0, 1);
    return read_rows(gif, image, 0, 8) && read_rows(gif, image, 4, 8) &&
           read_rows(gif, image, 2, 4) && read_rows(gif, image, 1, 2);
}

static bool look_up_greys(const ColorMapObject *palette, struct image *image)
{
    for (size_t i = 0, size = image_size(image); i < size; i++) {
        if (!palette || image->pixels[i] >= palette->ColorCount)
            return false;
        const GifColorType *colour = &palette->Colors[image->pixels[i]];
        image->pixels[i] = grey_of(colour->Red, colour->Green, colour->Blue);
    }
    return true;
}

static bool read_picture(GifFileType *gif, struct decoded_image *decoded)
{
    const GifImageDesc *frame = &gif->Image;
    if (!find_picture(gif))
        return refuse(decoded, gif->Error);
    if (!decoded_allocate(decoded, (uint32_t)gif->SHeight, (uint32_t)gif->SWidth))
        return false;
    if (frame->Left || frame->Top || frame->Width != gif->SWidth || frame->Height != gif->SHeight)
        return decoded_refuse(decoded, "it is a GIF whose first picture does not fill it");
    if (!read_indices(gif, decoded->image))
        return refuse(decoded, gif->Error);
    return look_up_greys(frame->ColorMap ? frame->ColorMap : gif->SColorMap, decoded->image) ||
           decoded_refuse(decoded, "it is a damaged GIF: a pixel's colour is not in its palette");
}

static void decode_gif(const uint8_t *bytes, size_t length, struct decoded_image *decoded)
{
    struct input input = {bytes, length};
    int error = 0;
    GifFileType *gif = DGifOpen(&input, read_input, &error);
    if (!gif) {
        refuse(decoded, error);
        return;
    }
    if (read_picture(gif, decoded))
        decoded_read_header(decoded);
    DGifCloseFile(gif, &error);
}

/* The header's numbers, of two bytes each. */
enum { LAST_ROW, LAST_COLUMN, TOP, LEFT, BOTTOM, RIGHT, HEADER_NUMBERS };

static uint16_t header_number(const uint8_t *header, size_t index)
{
    return get_be16(header + 2 * index);
}

void image_write_header(const struct image *image, uint8_t header[IMAGE_HEADER_SIZE])
{
    const uint16_t numbers[HEADER_NUMBERS] = {[LAST_ROW] = (uint16_t)(image->rows - 1),
                                              [LAST_COLUMN] = (uint16_t)(image->columns - 1),
                                              [TOP] = image->bounds.top,
                                              [LEFT] = image->bounds.left,
                                              [BOTTOM] = image->bounds.bottom,
                                              [RIGHT] = image->bounds.right};
    for (size_t i = 0; i < HEADER_NUMBERS; i++)
        put_be16(header + 2 * i, numbers[i]);
    header[IMAGE_HEADER_SIZE - 1] = '\0';
}

static bool read_bounds(const uint8_t *header, struct bounds *bounds)
{
    *bounds = (struct bounds){header_number(header, LEFT), header_number(header, TOP),
                              header_number(header, RIGHT), header_number(header, BOTTOM)};
    return bounds->left < bounds->right && bounds->right <= header_number(header, LAST_COLUMN) &&
           bounds->top < bounds->bottom && bounds->bottom <= header_number(header, LAST_ROW);
}

void decoded_read_header(struct decoded_image *decoded)
{
    struct image *image = decoded->image;
    struct bounds bounds;
    decoded->has_bounds = header_number(image->pixels, LAST_ROW) == image->rows - 1 &&
                          header_number(image->pixels, LAST_COLUMN) == image->columns - 1 &&
                          read_bounds(image->pixels, &bounds);
    if (decoded->has_bounds)
        image->bounds = bounds;
}

bool decoded_refuse(struct decoded_image *decoded, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(decoded->fault, sizeof decoded->fault, format, arguments);
    va_end(arguments);
    image_release(decoded->image);
    decoded->image = NULL;
    return false;
}

bool decoded_allocate(struct decoded_image *decoded, uint32_t rows, uint32_t columns)
{
    if (MAX(rows, columns) > IMAGE_MAX_SIDE || rows * columns > IMAGE_MAX_PIXELS)
        return decoded_refuse(decoded,
                              "it is too large, at %u by %u pixels; the most is %d a side and %d "
                              "in all",
                              columns, rows, IMAGE_MAX_SIDE, IMAGE_MAX_PIXELS);
    if (MIN(rows, columns) < IMAGE_MIN_SIDE)
        return decoded_refuse(decoded,
                              "it is too small, at %u by %u pixels; the least is %d a side",
                              columns, rows, IMAGE_MIN_SIDE);
    decoded->image = image_new((uint16_t)rows, (uint16_t)columns);
    return true;
}

uint8_t *image_to_daq(const struct image *image, size_t *length)
{
    *length = image_size(image);
    uint8_t *bytes = memcpy(xcalloc(*length, 1), image->pixels, *length);
    image_write_header(image, bytes);
    return bytes;
}

/* The makers leave out the zeros at the end of the file. */
static void decode_daq(const uint8_t *bytes, size_t length, struct decoded_image *decoded)
{
    struct bounds bounds;
    if (length < IMAGE_HEADER_SIZE || !read_bounds(bytes, &bounds)) {
        decoded_refuse(decoded, length ? "it is no PNG, GIF or .daq picture" : "it is empty");
        return;
    }
    if (!decoded_allocate(decoded, header_number(bytes, LAST_ROW) + 1u,
                          header_number(bytes, LAST_COLUMN) + 1u))
        return;
    struct image *image = decoded->image;
    if (length > image_size(image) || length <= image->columns) {
        decoded_refuse(decoded, "it is damaged: it has %zu bytes, and a header for %u by %u pixels",
                       length, image->columns, image->rows);
        return;
    }
    memcpy(image->pixels, bytes, length);
    decoded_read_header(decoded);
}

static bool begins_with(const uint8_t *bytes, size_t length, const char *signature)
{
    return length >= strlen(signature) && memcmp(bytes, signature, strlen(signature)) == 0;
}

struct decoded_image image_decode(const uint8_t *bytes, size_t length)
{
    struct decoded_image decoded = {0};
    if (begins_with(bytes, length, "\x89PNG"))
        decode_png(bytes, length, &decoded);
    else if (begins_with(bytes, length, "GIF8"))
        decode_gif(bytes, length, &decoded);
    else
        decode_daq(bytes, length, &decoded);
    return decoded;
}

/* A pipe or a device might never end, so only a plain file is opened. */
static bool is_readable_file(const char *path, struct decoded_image *decoded)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return decoded_refuse(decoded, "cannot read it: %s", strerror(errno));
    if (!S_ISREG(status.st_mode))
        return decoded_refuse(decoded, S_ISDIR(status.st_mode)
                                           ? "it is a folder; name the files in it"
                                           : "it is not a plain file");
    return status.st_size <= IMAGE_FILE_MAX_BYTES ||
           decoded_refuse(decoded, "it is too large; the most is %d MiB",
                          IMAGE_FILE_MAX_BYTES >> 20);
}

struct decoded_image image_read_file(const char *path)
{
    struct decoded_image decoded = {0};
    if (!is_readable_file(path, &decoded))
        return decoded;
    size_t length;
    char *bytes = file_read(path, IMAGE_FILE_MAX_BYTES, &length);
    if (bytes)
        decoded = image_decode((const uint8_t *)bytes, length);
    else
        decoded_refuse(&decoded, "cannot read it: %s", strerror(errno));
    free(bytes);
    return decoded;
}
