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
    struct image_levels levels = image_levels(stages.gradient);
    visit_clusters(stages.gradient, threshold_counts(&search->threshold, &levels).level,
                   add_cluster, &stages);
    image_release(stages.smooth);
    image_release(stages.gradient);
    qsort(edges, stages.count, sizeof *edges, by_strength);
    return search->merge ? merge_edges(edges, stages.count) : stages.count;
}

/* The rest looks at the shape of an edge. It is cut into bands of rows, and each band gives a
 * profile of the gradient across the edge's line. */

enum { REACH = 14, PROFILE_SIZE = 2 * REACH + 1 }; /* pixels to each side of the line */
enum { MAX_BANDS = 19, MIN_BAND_ROWS = 6 };

#define SENSOR_STRIPES 0.4  /* counts; the gradient between the columns of a sound sensor */
#define MIN_SHOWN 0.15      /* of the steepest gradient; in a band with less, the edge is hidden */
#define MIN_FOOT 0.035      /* the step before a blurred edge's first clear one, as a share of it */
#define MAX_BEND 0.5        /* pixels */
#define MAX_BENT_BANDS 0.33 /* of those that show the edge */

/* Shares of the depth of a shadow, in the columns at a sharp edge. */
#define MAX_PART_COVER 0.75
#define MIN_FULL_COVER 0.8

/* The gradient of another edge, as a share of this one's. */
#define MAX_OUTER_EDGE 0.08
#define MAX_INNER_EDGE 0.3

/* From the outer side to the inner. The edge's own gradient is positive. */
struct profile {
    double gradient[PROFILE_SIZE];
};

/* Between two columns it is interpolated, and beyond the area it is that of the last column. */
static double level_at(const uint8_t *pixels, const struct bounds *area, double column)
{
    column = fmax(fmin(column - 0.5, area->right), area->left);
    int left = MIN((int)column, area->right - 1);
    return pixels[left] + (column - left) * (pixels[left + 1] - pixels[left]);
}

static struct profile band_profile(const struct image *image, const struct bounds *area,
                                   const struct image_edge *edge, int outwards, int top, int end)
{
    double levels[PROFILE_SIZE + 2] = {0};
    for (int row = top; row < end; row++) {
        double line = edge_column(edge, row + 0.5);
        for (int i = 0; i < PROFILE_SIZE + 2; i++)
            levels[i] +=
                level_at(image_row(image, (size_t)row), area, line + outwards * (REACH + 1 - i));
    }
    struct profile profile;
    double scale = (edge->rises ? -outwards : outwards) / (double)(end - top);
    for (int i = 0; i < PROFILE_SIZE; i++)
        profile.gradient[i] = scale * (levels[i + 2] - levels[i]);
    return profile;
}

static int by_value(const void *a, const void *b)
{
    double first = *(const double *)a, second = *(const double *)b;
    return (first > second) - (first < second);
}

/* It sorts them. */
static double median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, by_value);
    return (values[count / 2] + values[(count - 1) / 2]) / 2;
}

/* What most of the bands show, which leaves dust out. `noise` is the scatter of one band. */
static struct profile median_profile(const struct profile *bands, size_t count, double *noise)
{
    struct profile usual;
    double values[MAX_BANDS], scatters[PROFILE_SIZE];
    for (size_t i = 0; i < PROFILE_SIZE; i++) {
        for (size_t band = 0; band < count; band++)
            values[band] = bands[band].gradient[i];
        usual.gradient[i] = median(values, count);
        for (size_t band = 0; band < count; band++)
            values[band] = fabs(values[band] - usual.gradient[i]);
        scatters[i] = median(values, count);
    }
    *noise = 1.5 * median(scatters, PROFILE_SIZE);
    return usual;
}

/* The part of a peak of the gradient that is above half its height. */
struct peak {
    int first, last;
    double height, offset; /* of its centroid from the line, in pixels */
};

/* The one that is reached by climbing from the line. */
static struct peak nearest_peak(const struct profile *profile)
{
    const double *gradient = profile->gradient;
    int top = REACH, step = gradient[REACH + 1] > gradient[REACH - 1] ? 1 : -1;
    while (abs(top - REACH) < REACH && gradient[top + step] > gradient[top])
        top += step;
    struct peak peak = {top, top, gradient[top], 0};
    if (peak.height <= 0)
        return peak;
    while (peak.first > 0 && gradient[peak.first - 1] > peak.height / 2)
        peak.first--;
    while (peak.last + 1 < PROFILE_SIZE && gradient[peak.last + 1] > peak.height / 2)
        peak.last++;
    double sum = 0;
    for (int i = peak.first; i <= peak.last; i++) {
        sum += gradient[i] - peak.height / 2;
        peak.offset += (i - REACH) * (gradient[i] - peak.height / 2);
    }
    peak.offset /= sum;
    return peak;
}

static bool is_straight(const struct profile *bands, size_t count, const struct image_edge *edge,
                        double noise)
{
    int shown = 0, bent = 0;
    for (size_t band = 0; band < count; band++) {
        struct peak peak = nearest_peak(&bands[band]);
        if (peak.height <= fmax(4 * noise, MIN_SHOWN * edge->steepest))
            continue;
        shown++;
        double uncertainty = (peak.last - peak.first + 1) / 2.0 * noise / peak.height;
        bent += fabs(peak.offset) > MAX_BEND + uncertainty;
    }
    return shown > 0 && bent <= MAX_BENT_BANDS * shown;
}

/* Outwards from its peak, the gradient of a single edge only dies away. Inwards, a bright core does
 * no harm, unless it is so near that it takes away a part of the edge. */
static bool is_single(const struct profile *profile, double noise, double wire_width)
{
    struct peak peak = nearest_peak(profile);
    double lowest = peak.height, outer = 0, inner = 0;
    for (int i = peak.first; i >= 0; i--) {
        lowest = fmin(lowest, profile->gradient[i]);
        outer = fmax(outer, fmax(-lowest, profile->gradient[i] - lowest));
    }
    int innermost = MIN(REACH + (int)(wire_width / 2), peak.last + (peak.last - peak.first + 1));
    for (int i = peak.last; i <= MIN(innermost, PROFILE_SIZE - 1); i++)
        inner = fmax(inner, -profile->gradient[i]);
    return outer <= MAX_OUTER_EDGE * peak.height + noise &&
           inner <= MAX_INNER_EDGE * peak.height + noise;
}

/* Only for an edge that keeps to one column. It is abrupt if the first column that is clearly
 * unlike the background follows one that is just like it. */
static void check_first_columns(const struct image *image, const struct bounds *area,
                                const struct image_edge *edge, int outwards,
                                struct edge_shape *shape)
{
    enum { OUTSIDE = 6, COLUMNS = OUTSIDE + 4 };
    double levels[COLUMNS] = {0}, deepest = 0;
    double start = floor(edge_column(edge, edge->box.top)) + 0.5 + outwards * OUTSIDE;
    for (int i = 0; i < COLUMNS; i++)
        for (size_t row = edge->box.top; row <= edge->box.bottom; row++)
            levels[i] += level_at(image_row(image, row), area, start - outwards * i);
    for (int i = 1; i < COLUMNS; i++)
        deepest = fmax(deepest, fabs(levels[i] - levels[0]));
    int first = 2;
    while (first < COLUMNS && fabs(levels[first] - levels[0]) <= 0.2 * deepest)
        first++;
    if (first == COLUMNS)
        return;
    const double *at = &levels[first];
    shape->abrupt = fabs(at[-1] - at[-2]) < MIN_FOOT * fabs(at[0] - at[-1]);
    shape->in_focus =
        shape->abrupt && first + 2 < COLUMNS &&
        fabs(at[0] - levels[0]) < MAX_PART_COVER * deepest &&
        fmin(fabs(at[1] - levels[0]), fabs(at[2] - levels[0])) > MIN_FULL_COVER * deepest;
}

struct edge_shape edge_shape(const struct image *image, struct bounds area,
                             const struct image_edge *edge, int outwards, double wire_width)
{
    int top = edge->box.top, rows = edge->box.bottom + 1 - top;
    int count = MAX(MIN(rows / MIN_BAND_ROWS, MAX_BANDS), 1);
    struct profile bands[MAX_BANDS];
    for (int band = 0; band < count; band++)
        bands[band] = band_profile(image, &area, edge, outwards, top + band * rows / count,
                                   top + (band + 1) * rows / count);
    double noise;
    struct profile usual = median_profile(bands, (size_t)count, &noise);
    struct edge_shape shape = {.straight = is_straight(bands, (size_t)count, edge, noise),
                               .single =
                                   is_single(&usual, fmax(noise, SENSOR_STRIPES), wire_width)};
    if (fabs(edge_slope(edge)) * rows < 0.5)
        check_first_columns(image, &area, edge, outwards, &shape);
    return shape;
}
