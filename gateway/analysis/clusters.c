#include "gateway/analysis/clusters.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

struct search {
    const struct image *image;
    int threshold;
    uint8_t *seen;
    uint32_t *places;
};

static bool take(struct search *search, uint32_t place)
{
    if (search->image->pixels[place] <= search->threshold || search->seen[place])
        return false;
    search->seen[place] = 1;
    return true;
}

static struct cluster gather(struct search *search, uint32_t start)
{
    const struct bounds *bounds = &search->image->bounds;
    uint32_t columns = search->image->columns, count = 1;
    struct bounds box = {UINT16_MAX, UINT16_MAX, 0, 0};
    search->places[0] = start;
    for (uint32_t i = 0; i < count; i++) {
        uint16_t row = (uint16_t)(search->places[i] / columns);
        uint16_t column = (uint16_t)(search->places[i] % columns);
        box = (struct bounds){MIN(box.left, column), MIN(box.top, row), MAX(box.right, column),
                              MAX(box.bottom, row)};
        for (int r = MAX(row - 1, bounds->top); r <= MIN(row + 1, bounds->bottom); r++) {
            for (int c = MAX(column - 1, bounds->left); c <= MIN(column + 1, bounds->right); c++) {
                uint32_t next = (uint32_t)r * columns + (uint32_t)c;
                if (take(search, next))
                    search->places[count++] = next;
            }
        }
    }
    return (struct cluster){search->places, count, box};
}

void visit_clusters(const struct image *image, int threshold,
                    void (*visit)(void *context, const struct cluster *cluster), void *context)
{
    const struct bounds *bounds = &image->bounds;
    struct search search = {image, threshold, xcalloc(image_size(image), 1),
                            xrealloc(NULL, image_size(image), sizeof(uint32_t))};
    for (uint32_t row = bounds->top; row <= bounds->bottom; row++) {
        for (uint32_t column = bounds->left; column <= bounds->right; column++) {
            uint32_t place = row * image->columns + column;
            if (!take(&search, place))
                continue;
            struct cluster cluster = gather(&search, place);
            visit(context, &cluster);
        }
    }
    free(search.seen);
    free(search.places);
}
