#include "gateway/analysis/image_file.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/levels.h"
#include "gateway/base/alloc.h"
#include "proto/bytes.h"

enum { MAX_ENLARGED_WIDTH = 1024, MIN_STRETCHED_RANGE = 32, CROSS_ARM = 4 };
enum { GLYPH_COLUMNS = 3, GLYPH_ROWS = 5, DOT = 2, GLYPH_PITCH = (GLYPH_COLUMNS + 1) * DOT };

struct colour {
    uint8_t red, green, blue;
};

static const struct colour black, bounds_blue = {64, 128, 255}, good_green = {0, 230, 0},
                                  bad_red = {255, 48, 48};

/* Its coordinates are the picture's times `zoom`. */
struct canvas {
    struct colour *pixels, pen;
    int rows, columns, zoom;
};

static void plot(struct canvas *canvas, double column, double row)
{
    if (column >= 0 && column < canvas->columns && row >= 0 && row < canvas->rows)
        canvas->pixels[(size_t)row * (size_t)canvas->columns + (size_t)column] = canvas->pen;
}

static void draw_line(struct canvas *canvas, struct image_point from, struct image_point to)
{
    double across = to.column - from.column, down = to.row - from.row;
    int steps = (int)fmin(fmax(fabs(across), fabs(down)), 4 * IMAGE_MAX_SIDE) + 1;
    for (int i = 0; i <= steps; i++)
        plot(canvas, from.column + across * i / steps, from.row + down * i / steps);
}

static void draw_box(struct canvas *canvas, struct image_point from, struct image_point to)
{
    const struct image_point corners[] = {
        from, {to.column, from.row}, to, {from.column, to.row}, from};
    for (size_t i = 1; i < ARRAY_LEN(corners); i++)
        draw_line(canvas, corners[i - 1], corners[i]);
}

static void fill(struct canvas *canvas, struct image_point corner, int width, int height)
{
    for (int row = 0; row < height; row++)
        for (int column = 0; column < width; column++)
            plot(canvas, corner.column + column, corner.row + row);
}

/* An octal digit is a row of three dots, and the top row comes first. */
static unsigned glyph_of(char character)
{
    static const char characters[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-+.,:=/()?";
    static const uint16_t glyphs[sizeof characters] = {
        075557, 026227, 071747, 071717, 055711, 074717, 074757, 071122, 075757, 075717,
        025755, 065656, 034443, 065556, 074647, 074644, 034553, 055755, 072227, 011152,
        055655, 044447, 057755, 065555, 025552, 065644, 025573, 065655, 034216, 072222,
        055557, 055552, 055775, 055255, 055222, 071247, 000700, 002720, 000002, 000024,
        002020, 007070, 011244, 012221, 042224, 061202};
    const char *found = strchr(characters, toupper((unsigned char)character));
    return found ? glyphs[found - characters] : 0;
}

static void draw_glyph(struct canvas *canvas, struct image_point corner, unsigned glyph)
{
    unsigned dot = 1u << GLYPH_ROWS * GLYPH_COLUMNS;
    for (int row = 0; row < GLYPH_ROWS; row++)
        for (int column = 0; column < GLYPH_COLUMNS; column++)
            if (glyph & (dot >>= 1))
                fill(canvas,
                     (struct image_point){corner.column + column * DOT, corner.row + row * DOT},
                     DOT, DOT);
}

static void draw_text(struct canvas *canvas, struct image_point centre, const char *text)
{
    int width = (int)strlen(text) * GLYPH_PITCH + DOT, height = (GLYPH_ROWS + 2) * DOT;
    struct image_point corner = {floor(centre.column - width / 2.0),
                                 floor(centre.row - height / 2.0)};
    struct colour ink = canvas->pen;
    canvas->pen = black;
    fill(canvas, corner, width, height);
    canvas->pen = ink;
    for (int i = 0; text[i]; i++)
        draw_glyph(canvas,
                   (struct image_point){corner.column + DOT + i * GLYPH_PITCH, corner.row + DOT},
                   glyph_of(text[i]));
}

static struct image_point zoomed(const struct canvas *canvas, struct image_point point)
{
    return (struct image_point){point.column * canvas->zoom, point.row * canvas->zoom};
}

static void draw_mark(struct canvas *canvas, const struct mark *mark)
{
    struct image_point at = zoomed(canvas, mark->from), to = zoomed(canvas, mark->to);
    canvas->pen = mark->bad ? bad_red : good_green;
    switch (mark->kind) {
    case MARK_BOX:
        draw_box(canvas, (struct image_point){at.column - 1, at.row - 1}, to);
        break;
    case MARK_LINE:
        draw_line(canvas, at, to);
        break;
    case MARK_CROSS:
        fill(canvas, (struct image_point){at.column - CROSS_ARM, at.row}, 2 * CROSS_ARM + 1, 1);
        fill(canvas, (struct image_point){at.column, at.row - CROSS_ARM}, 1, 2 * CROSS_ARM + 1);
        break;
    case MARK_LABEL:
        draw_text(canvas, at, mark->text);
        break;
    }
}

static void draw_picture(struct canvas *canvas, const struct image *image)
{
    struct image_levels levels = image_levels(image);
    int range = MAX(levels.peak - levels.minimum, MIN_STRETCHED_RANGE);
    struct colour *out = canvas->pixels;
    for (int row = 0; row < canvas->rows; row++) {
        const uint8_t *pixels = image_row(image, (size_t)(row / canvas->zoom));
        for (int column = 0; column < canvas->columns; column++) {
            int level = (pixels[column / canvas->zoom] - levels.minimum) * UINT8_MAX / range;
            uint8_t grey = (uint8_t)MIN(MAX(level, 0), UINT8_MAX);
            *out++ = (struct colour){grey, grey, grey};
        }
    }
}

uint8_t *image_to_overlay(const struct image *image, size_t *length)
{
    const struct bounds *bounds = &image->bounds;
    int zoom = MAX(image->columns, image->rows) <= MAX_ENLARGED_WIDTH ? 2 : 1;
    struct canvas canvas = {.rows = image->rows * zoom,
                            .columns = image->columns * zoom,
                            .zoom = zoom,
                            .pen = bounds_blue};
    canvas.pixels = xcalloc((size_t)canvas.rows * (size_t)canvas.columns, sizeof *canvas.pixels);
    draw_picture(&canvas, image);
    draw_box(&canvas, zoomed(&canvas, (struct image_point){bounds->left, bounds->top}),
             zoomed(&canvas, (struct image_point){bounds->right + 0.5, bounds->bottom + 0.5}));
    for (size_t i = 0; i < image->marks.count; i++)
        draw_mark(&canvas, &image->marks.items[i]);
    uint8_t *png = colours_to_png((const uint8_t *)canvas.pixels, (uint32_t)canvas.rows,
                                  (uint32_t)canvas.columns, length);
    free(canvas.pixels);
    return png;
}
