#include "gateway/analysis/edges.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

#define IN_LINE_PIXELS 1.5

/* The pictures between the sensor's and the edges. */
struct stages {
    const struct image *image;
    struct image *smooth, *gradient;
    double counts_per_level; /* of the smooth picture, which is stretched */
    const struct threshold *threshold;
    struct image_edge *edges;
    size_t count;
};

/* Near the rim of the area, that of the nearest box that fits. */
static int box_sum(const struct image *image, const struct bounds *area, int row, int column)
{
    row = MIN(MAX(row, area->top + 1), area->bottom - 1);
    column = MIN(MAX(column, area->left + 1), area->right - 1);
    int sum = 0;
    for (int r = row - 1; r <= row + 1; r++) {
        const uint8_t *pixel = image_row(image, (size_t)r) + column;
        sum += pixel[-1] + pixel[0] + pixel[1];
    }
    return sum;
}

/* Blurs with a box of 3 by 3, and stretches the result so that rounding loses little. */
static void make_smooth(struct stages *stages, const struct bounds *area)
{
    const struct image *image = stages->image;
    uint16_t *sums = xrealloc(NULL, image_size(image), sizeof *sums);
    int lowest = UINT16_MAX, highest = 0;
    for (int row = area->top; row <= area->bottom; row++) {
        for (int column = area->left; column <= area->right; column++) {
            int sum = box_sum(image, area, row, column);
            sums[row * image->columns + column] = (uint16_t)sum;
            lowest = MIN(lowest, sum);
            highest = MAX(highest, sum);
        }
    }
    int range = MAX(highest - lowest, 1);
    stages->smooth = image_new(image->rows, image->columns);
    stages->counts_per_level = range / 9.0 / UINT8_MAX;
    for (int row = area->top; row <= area->bottom; row++)
        for (int at = row * image->columns + area->left; at <= row * image->columns + area->right;
             at++)
            stages->smooth->pixels[at] =
                (uint8_t)(((sums[at] - lowest) * UINT8_MAX + range / 2) / range);
    free(sums);
}

static int rise_at(const struct stages *stages, size_t row, int column)
{
    const struct bounds *area = &stages->gradient->bounds;
    const uint8_t *pixels = image_row(stages->smooth ? stages->smooth : stages->image, row);
    return pixels[MIN(column + 1, area->right)] - pixels[MAX(column - 1, area->left)];
}

static void make_gradient(struct stages *stages, const struct bounds *area)
{
    struct image *gradient = stages->gradient =
        image_new(stages->image->rows, stages->image->columns);
    gradient->bounds = *area;
    for (size_t row = area->top; row <= area->bottom; row++)
        for (uint16_t column = area->left; column <= area->right; column++)
            gradient->pixels[row * gradient->columns + column] =
                (uint8_t)abs(rise_at(stages, row, column));
}

static struct image_edge measure_edge(const struct stages *stages,
                                      const struct pixel_cluster *cluster)
{
    struct image_edge edge = {.box = cluster->box,
                              .rows = cluster->box.bottom - cluster->box.top + 1u};
    double rise = 0;
    for (const uint32_t *index = cluster->indices; index < cluster->indices + cluster->count;
         index++) {
        uint32_t row = *index / stages->image->columns, column = *index % stages->image->columns;
        double weight = stages->gradient->pixels[*index], u = column + 0.5, v = row + 0.5;
        edge.sums.weight += weight;
        edge.sums.u += weight * u;
        edge.sums.v += weight * v;
        edge.sums.uv += weight * u * v;
        edge.sums.vv += weight * v * v;
        edge.steepest = fmax(edge.steepest, weight * stages->counts_per_level);
        edge.brightest = MAX(edge.brightest, stages->image->pixels[*index]);
        rise += rise_at(stages, row, (int)column);
    }
    edge.rises = rise > 0;
    return edge;
}

static int by_strength(const void *a, const void *b)
{
    double first = ((const struct image_edge *)a)->sums.weight,
           second = ((const struct image_edge *)b)->sums.weight;
    return (first < second) - (first > second);
}

/* When there is no room left, the weakest gives way. */
static void add_cluster(void *context, const struct pixel_cluster *cluster)
{
    struct stages *stages = context;
    if (!threshold_accepts(stages->threshold, cluster))
        return;
    struct image_edge edge = measure_edge(stages, cluster), *weakest = stages->edges;
    if (stages->count < MAX_EDGES) {
        stages->edges[stages->count++] = edge;
        return;
    }
    for (struct image_edge *other = stages->edges; other < stages->edges + MAX_EDGES; other++)
        weakest = other->sums.weight < weakest->sums.weight ? other : weakest;
    if (edge.sums.weight > weakest->sums.weight)
        *weakest = edge;
}

double edge_slope(const struct image_edge *edge)
{
    const struct edge_sums *sums = &edge->sums;
    if (edge->box.top == edge->box.bottom)
        return 0;
    return (sums->weight * sums->uv - sums->u * sums->v) /
           (sums->weight * sums->vv - sums->v * sums->v);
}

double edge_column(const struct image_edge *edge, double row)
{
    const struct edge_sums *sums = &edge->sums;
    return sums->u / sums->weight + edge_slope(edge) * (row - sums->v / sums->weight);
}

/* The line is less certain the further it is drawn beyond the edge. */
bool edge_continues(const struct image_edge *edge, const struct image_edge *piece)
{
    double row = piece->sums.v / piece->sums.weight;
    double reach =
        fabs(row - edge->sums.v / edge->sums.weight) / (edge->box.bottom - edge->box.top + 1);
    return edge->rises == piece->rises &&
           fabs(edge_column(piece, row) - edge_column(edge, row)) <= IN_LINE_PIXELS + reach;
}

static void join(struct image_edge *edge, const struct image_edge *piece)
{
    edge->sums.weight += piece->sums.weight;
    edge->sums.u += piece->sums.u;
    edge->sums.v += piece->sums.v;
    edge->sums.uv += piece->sums.uv;
    edge->sums.vv += piece->sums.vv;
    edge->box = (struct bounds){
        MIN(edge->box.left, piece->box.left), MIN(edge->box.top, piece->box.top),
        MAX(edge->box.right, piece->box.right), MAX(edge->box.bottom, piece->box.bottom)};
    edge->rows += piece->rows;
    edge->steepest = fmax(edge->steepest, piece->steepest);
    edge->brightest = MAX(edge->brightest, piece->brightest);
}

/* Each piece that is taken in improves the line, so the others are tried again. */
static size_t merge_edges(struct image_edge *edges, size_t count)
{
    for (size_t kept = 0; kept < count; kept++) {
        for (size_t i = kept + 1; i < count; i++) {
            if (!edge_continues(&edges[kept], &edges[i]))
                continue;
            join(&edges[kept], &edges[i]);
            memmove(&edges[i], &edges[i + 1], (--count - i) * sizeof *edges);
            i = kept;
        }
    }
    qsort(edges, count, sizeof *edges, by_strength);
    return count;
}

size_t find_edges(const struct image *image, struct bounds area, const struct edge_search *search,
                  struct image_edge edges[MAX_EDGES])
{
    struct stages stages = {
        .image = image, .counts_per_level = 1, .threshold = &search->threshold, .edges = edges};
    if (area.right < area.left + 2 || area.bottom < area.top + 2)
        return 0;
    if (search->smooth)
        make_smooth(&stages, &area);
    make_gradient(&stages, &area);
    struct levels levels = image_levels(stages.gradient);
    visit_clusters(stages.gradient, threshold_counts(&search->threshold, &levels).level,
                   add_cluster, &stages);
    image_release(stages.smooth);
    image_release(stages.gradient);
    qsort(edges, stages.count, sizeof *edges, by_strength);
    return search->merge ? merge_edges(edges, stages.count) : stages.count;
}
