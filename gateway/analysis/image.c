#include "gateway/analysis/image.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

struct image *image_new(uint16_t rows, uint16_t columns)
{
    struct image *image = xcalloc(1, sizeof *image + (size_t)rows * columns);
    atomic_init(&image->references, 1);
    image->rows = rows;
    image->columns = columns;
    image->bounds = (struct bounds){0, 0, (uint16_t)(columns - 1), (uint16_t)(rows - 1)};
    image->traits = (struct sensor_traits){.pixel_um = 1, .saturation = UINT8_MAX};
    return image;
}

struct image *image_retain(struct image *image)
{
    if (image)
        atomic_fetch_add(&image->references, 1);
    return image;
}

void image_release(struct image *image)
{
    if (!image || atomic_fetch_sub(&image->references, 1) != 1)
        return;
    image_drop_origins(image);
    marks_free(&image->marks);
    free(image);
}

size_t image_size(const struct image *image)
{
    return (size_t)image->rows * image->columns;
}

size_t image_memory(const struct image *image)
{
    size_t bytes = sizeof *image + image_size(image) + image->marks.capacity * sizeof(struct mark);
    for (size_t i = 0; i < image->part_count; i++)
        bytes += image_memory(image->parts[i]);
    return bytes + (image->unsubtracted ? image_memory(image->unsubtracted) : 0);
}

static struct image *image_like(const struct image *model)
{
    struct image *image = image_new(model->rows, model->columns);
    image->bounds = model->bounds;
    image->traits = model->traits;
    return image;
}

struct image *image_subtract(struct image *lit, const struct image *dark)
{
    struct image *image = image_like(lit);
    for (size_t i = 0, size = image_size(image); i < size; i++)
        image->pixels[i] = (uint8_t)MAX(lit->pixels[i] - dark->pixels[i], 0);
    image->unsubtracted = image_retain(lit);
    return image;
}

struct image *image_combine(struct image *const *parts, size_t count)
{
    struct image *image = image_like(parts[0]);
    for (; image->part_count < count; image->part_count++) {
        struct image *part = image->parts[image->part_count] = parts[image->part_count];
        image_retain(part);
        for (size_t i = 0, size = image_size(image); i < size; i++)
            image->pixels[i] = MAX(image->pixels[i], part->pixels[i]);
    }
    return image;
}

void image_drop_origins(struct image *image)
{
    while (image->part_count)
        image_release(image->parts[--image->part_count]);
    image_release(image->unsubtracted);
    image->unsubtracted = NULL;
}
