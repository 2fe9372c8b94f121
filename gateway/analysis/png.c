/* Writes and reads PNG files, with libpng. */
#include <png.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/image_file.h"
#include "gateway/base/alloc.h"
#include "proto/bytes.h"

/* Our private chunks. The last two each hold a PNG file. */
#define COVERED_CHUNK "lwHD"
#define UNSUBTRACTED_CHUNK "lwUN"
#define PART_CHUNK "lwPT"

/* A part may have been subtracted, and no more. That and the size bound what a file can unfold to.
 */
enum level { LEVEL_UNSUBTRACTED, LEVEL_PART, LEVEL_WHOLE };
enum { MAX_ORIGIN_PIXELS = 1 << 20, MAX_CHUNKS = 100 };

struct png_output {
    png_structp png;
    png_infop info;
    uint8_t *bytes;
    size_t length, capacity;
};

static void write_output(png_structp png, png_bytep bytes, size_t length)
{
    struct png_output *output = png_get_io_ptr(png);
    if (output->length + length > output->capacity) {
        output->capacity = 2 * (output->length + length);
        output->bytes = xrealloc(output->bytes, output->capacity, 1);
    }
    if (length)
        memcpy(output->bytes + output->length, bytes, length);
    output->length += length;
}

static void flush_nothing(png_structp png)
{
}

/* Only a lack of memory can fail the writing, and then libpng aborts. */
static void begin_output(struct png_output *output, uint32_t rows, uint32_t columns,
                         int colour_type)
{
    output->png = must(png_create_write_struct(PNG_LIBPNG_VER_STRING, NULL, NULL, NULL));
    output->info = must(png_create_info_struct(output->png));
    png_set_write_fn(output->png, output, write_output, flush_nothing);
    png_set_IHDR(output->png, output->info, columns, rows, 8, colour_type, PNG_INTERLACE_NONE,
                 PNG_COMPRESSION_TYPE_DEFAULT, PNG_FILTER_TYPE_DEFAULT);
    png_set_filter(output->png, PNG_FILTER_TYPE_BASE, PNG_FILTER_NONE);
    png_set_compression_level(output->png, 1);
    png_write_info(output->png, output->info);
}

static void write_rows(struct png_output *output, const uint8_t *bytes, size_t rows,
                       size_t row_size)
{
    for (size_t row = 0; row < rows; row++)
        png_write_row(output->png, bytes + row * row_size);
}

static uint8_t *end_output(struct png_output *output, size_t *length)
{
    png_write_end(output->png, NULL);
    png_destroy_write_struct(&output->png, &output->info);
    *length = output->length;
    return output->bytes;
}

uint8_t *colours_to_png(const uint8_t *colours, uint32_t rows, uint32_t columns, size_t *length)
{
    struct png_output output = {0};
    begin_output(&output, rows, columns, PNG_COLOR_TYPE_RGB);
    write_rows(&output, colours, rows, (size_t)3 * columns);
    return end_output(&output, length);
}

uint8_t *image_to_png(const struct image *image, size_t *length)
{
    struct png_output output = {0};
    begin_output(&output, image->rows, image->columns, PNG_COLOR_TYPE_GRAY);
    write_rows(&output, image->pixels, image->rows, image->columns);
    return end_output(&output, length);
}

static void write_origin(struct png_output *output, const char *chunk, const struct image *origin)
{
    size_t length;
    uint8_t *bytes = image_to_whole_png(origin, &length);
    png_write_chunk(output->png, (png_const_bytep)chunk, bytes, length);
    free(bytes);
}

uint8_t *image_to_whole_png(const struct image *image, size_t *length)
{
    struct png_output output = {0};
    uint8_t first_row[IMAGE_MAX_SIDE];
    memcpy(first_row, image->pixels, image->columns);
    image_write_header(image, first_row);
    begin_output(&output, image->rows, image->columns, PNG_COLOR_TYPE_GRAY);
    write_rows(&output, first_row, 1, image->columns);
    write_rows(&output, image_row(image, 1), image->rows - 1u, image->columns);
    png_write_chunk(output.png, (png_const_bytep)COVERED_CHUNK, image->pixels, IMAGE_HEADER_SIZE);
    if (image->unsubtracted)
        write_origin(&output, UNSUBTRACTED_CHUNK, image->unsubtracted);
    for (size_t i = 0; i < image->part_count; i++)
        write_origin(&output, PART_CHUNK, image->parts[i]);
    return end_output(&output, length);
}

struct input {
    png_structp png;
    png_infop info;
    const uint8_t *bytes;
    size_t length;
    uint8_t *colours;
    struct decoded_image *decoded;
};

static void read_input(png_structp png, png_bytep out, size_t length)
{
    struct input *input = png_get_io_ptr(png);
    if (length > input->length)
        png_error(png, "it ends too soon");
    memcpy(out, input->bytes, length);
    input->bytes += length;
    input->length -= length;
}

static void on_error(png_structp png, png_const_charp text)
{
    decoded_refuse(png_get_error_ptr(png), "it is a damaged PNG: %s", text);
    png_longjmp(png, 1);
}

static void on_warning(png_structp png, png_const_charp text)
{
}

/* The counts are taken as they are, whatever the file says of gamma or transparency. */
static void read_pixels(struct input *input, struct image *image)
{
    png_structp png = input->png;
    png_set_expand(png);
    png_set_strip_16(png);
    png_set_strip_alpha(png);
    int passes = png_set_interlace_handling(png);
    png_read_update_info(png, input->info);
    size_t channels = png_get_channels(png, input->info);
    uint8_t *rows =
        channels == 1 ? image->pixels : (input->colours = xcalloc(image_size(image), channels));
    while (passes--)
        for (size_t row = 0; row < image->rows; row++)
            png_read_row(png, rows + row * image->columns * channels, NULL);
    for (size_t i = 0; input->colours && i < image_size(image); i++, rows += channels)
        image->pixels[i] = grey_of(rows[0], rows[1], rows[2]);
}

static bool read_file(struct input *input)
{
    static const char own_chunks[] = COVERED_CHUNK "\0" UNSUBTRACTED_CHUNK "\0" PART_CHUNK;
    png_structp png = input->png;
    if (setjmp(png_jmpbuf(png)))
        return false;
    png_set_read_fn(png, input, read_input);
    png_set_user_limits(png, PNG_UINT_31_MAX, PNG_UINT_31_MAX);
    png_set_chunk_cache_max(png, MAX_CHUNKS);
    png_set_crc_action(png, PNG_CRC_ERROR_QUIT, PNG_CRC_ERROR_QUIT);
    png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_NEVER, NULL, -1);
    png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_ALWAYS, (png_const_bytep)own_chunks, 3);
    png_read_info(png, input->info);
    if (!decoded_allocate(input->decoded, png_get_image_height(png, input->info),
                          png_get_image_width(png, input->info)))
        return false;
    read_pixels(input, input->decoded->image);
    png_read_end(png, input->info);
    return true;
}

static void decode(const uint8_t *bytes, size_t length, enum level level,
                   struct decoded_image *decoded);

/* NULL unless the chunk holds a picture of the same size. */
static struct image *read_origin(const png_unknown_chunk *chunk, const struct image *image,
                                 enum level level)
{
    struct decoded_image origin = {0};
    if (image_size(image) <= MAX_ORIGIN_PIXELS)
        decode(chunk->data, chunk->size, level, &origin);
    if (origin.image && origin.image->rows == image->rows &&
        origin.image->columns == image->columns)
        return origin.image;
    image_release(origin.image);
    return NULL;
}

static bool read_chunk(const png_unknown_chunk *chunk, struct image *image, enum level level)
{
    const char *name = (const char *)chunk->name;
    if (strcmp(name, COVERED_CHUNK) == 0 && chunk->size == IMAGE_HEADER_SIZE)
        return memcpy(image->pixels, chunk->data, chunk->size);
    if (strcmp(name, UNSUBTRACTED_CHUNK) == 0 && level > LEVEL_UNSUBTRACTED && !image->unsubtracted)
        return (image->unsubtracted = read_origin(chunk, image, LEVEL_UNSUBTRACTED));
    if (strcmp(name, PART_CHUNK) != 0 || level < LEVEL_WHOLE ||
        image->part_count == IMAGE_MAX_SPOTS)
        return false;
    struct image *part = read_origin(chunk, image, LEVEL_PART);
    if (part)
        image->parts[image->part_count++] = part;
    return part;
}

static void decode(const uint8_t *bytes, size_t length, enum level level,
                   struct decoded_image *decoded)
{
    struct input input = {.bytes = bytes, .length = length, .decoded = decoded};
    input.png = must(png_create_read_struct(PNG_LIBPNG_VER_STRING, decoded, on_error, on_warning));
    input.info = must(png_create_info_struct(input.png));
    if (read_file(&input)) {
        png_unknown_chunkp chunks = NULL;
        int count = png_get_unknown_chunks(input.png, input.info, &chunks);
        decoded_read_header(decoded);
        for (int i = 0; i < count && decoded->image; i++)
            if (!read_chunk(&chunks[i], decoded->image, level))
                decoded_refuse(decoded, "it is a damaged PNG: a chunk that lwgate added is wrong");
    }
    png_destroy_read_struct(&input.png, &input.info, NULL);
    free(input.colours);
}

void decode_png(const uint8_t *bytes, size_t length, struct decoded_image *decoded)
{
    decode(bytes, length, LEVEL_WHOLE, decoded);
}
