/* Reads the first picture of a GIF file, with giflib. */
#include <gif_lib.h>
#include <string.h>

#include "gateway/analysis/image_file.h"
#include "proto/bytes.h"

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

void decode_gif(const uint8_t *bytes, size_t length, struct decoded_image *decoded)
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
