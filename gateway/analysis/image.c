#include "gateway/analysis/image.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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

void marks_add(struct marks *marks, struct mark mark)
{
    if (marks->count == MAX_MARKS)
        return;
    if (marks->count == marks->capacity) {
        marks->capacity = MIN(MAX(2 * marks->capacity, 8), MAX_MARKS);
        marks->items = xrealloc(marks->items, marks->capacity, sizeof mark);
    }
    marks->items[marks->count++] = mark;
}

void marks_line(struct marks *marks, struct image_point from, struct image_point to)
{
    marks_add(marks, (struct mark){.kind = MARK_LINE, .from = from, .to = to});
}

void marks_label(struct marks *marks, struct image_point centre, const char *format, ...)
{
    struct mark mark = {.kind = MARK_LABEL, .from = centre};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(mark.text, sizeof mark.text, format, arguments);
    va_end(arguments);
    marks_add(marks, mark);
}

void marks_box(struct marks *marks, struct bounds pixels)
{
    marks_add(marks, (struct mark){.kind = MARK_BOX,
                                   .from = {pixels.left, pixels.top},
                                   .to = {pixels.right + 1, pixels.bottom + 1}});
}

void marks_set_bad(struct marks *marks, size_t first)
{
    for (size_t i = first; i < marks->count; i++)
        marks->items[i].bad = true;
}

void marks_free(struct marks *marks)
{
    free(marks->items);
    *marks = (struct marks){0};
}

const char *mark_kind_name(enum mark_kind kind)
{
    static const char *const names[] = {
        [MARK_BOX] = "box", [MARK_LINE] = "line", [MARK_CROSS] = "cross", [MARK_LABEL] = "label"};
    return names[kind];
}

void findings_set(struct findings *findings, size_t reading, double value)
{
    findings->readings[reading] = (struct reading){value, QUALITY_GOOD};
}

void findings_set_bad(struct findings *findings, size_t first, size_t count, enum quality quality,
                      const char *cause)
{
    for (size_t i = first; i < first + count; i++) {
        findings->readings[i] = (struct reading){NAN, quality};
        findings->causes[i] = cause;
    }
    findings->cause = cause;
}

void findings_fail(struct findings *findings, enum quality quality, const char *cause)
{
    findings_set_bad(findings, 0, MAX_READINGS, quality, cause);
    marks_set_bad(&findings->marks, 0);
}

void findings_print(struct findings *findings, const char *format, ...)
{
    size_t length = strlen(findings->line);
    if (length && length + 1 < sizeof findings->line)
        findings->line[length++] = ' ';
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(findings->line + length, sizeof findings->line - length, format, arguments);
    va_end(arguments);
}

void findings_mark_image(struct findings *findings, struct image *image)
{
    marks_free(&image->marks);
    image->marks = findings->marks;
    findings->marks = (struct marks){0};
    memcpy(image->spots, findings->spots, sizeof image->spots);
    image->spot_count = findings->spot_count;
}
