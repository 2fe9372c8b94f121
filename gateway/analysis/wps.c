#include "gateway/analysis/wps.h"

#include <math.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

#define MIN_COVER 0.25      /* of the rows */
#define MIN_GRADIENT 4      /* counts; a sensor's own stripes have less */
#define MIN_WIDTH 3.2       /* pixels; a hot column seems narrower */
#define MAX_BAD_COLUMNS 8.5 /* side by side; anything wider is taken for a wire */
#define MAX_DIVERGENCE 0.02 /* between the slopes of a wire's edges */
#define MAX_THIRD_STRENGTH 0.5
enum {
    BORDER_ROWS = 5,
    BLOOM_MARGIN = 3,
    RIM = 1, /* the columns in which the gradient lacks a neighbour */
};

static const char overexposed_cause[] =
    "the picture is saturated at the wire; it needs a shorter flash";

/* What one camera sees. */
struct view {
    int top; /* of its picture in the image */
    struct bounds area;
    struct image_edge edges[MAX_EDGES];
    size_t count;
    const struct image_edge *left, *right; /* the two strongest, if there are two */
};

static double middle_row(const struct view *view)
{
    return (view->area.top + view->area.bottom + 1) / 2.0;
}

static void find_wire_edges(struct view *view, const struct wps_analysis *settings,
                            const struct image *image, int camera)
{
    int rows = image->rows / WPS_CAMERAS;
    view->top = camera * rows;
    view->area = image->bounds;
    view->area.top = (uint16_t)MAX(view->area.top, view->top + BORDER_ROWS);
    view->area.bottom = (uint16_t)MIN(view->area.bottom, view->top + rows - BORDER_ROWS);
    view->count = find_edges(image, view->area, &settings->search, view->edges);
    view->left = view->right = NULL;
    if (view->count < 2)
        return;
    bool swapped = edge_column(&view->edges[0], middle_row(view)) >
                   edge_column(&view->edges[1], middle_row(view));
    view->left = &view->edges[swapped];
    view->right = &view->edges[!swapped];
}

static bool is_clear(const struct view *view, const struct image_edge *edge)
{
    return edge->steepest >= MIN_GRADIENT &&
           edge->rows >= MIN_COVER * (view->area.bottom - view->area.top + 1);
}

static double width_of(const struct view *view)
{
    return edge_column(view->right, middle_row(view)) - edge_column(view->left, middle_row(view));
}

static bool make_one_wire(const struct view *view)
{
    return view->left->rises != view->right->rises && width_of(view) >= MIN_WIDTH &&
           fabs(edge_slope(view->left) - edge_slope(view->right)) <= MAX_DIVERGENCE;
}

static bool has_third_edge(const struct view *view)
{
    for (const struct image_edge *edge = view->edges + 2; edge < view->edges + view->count; edge++)
        if (edge->sums.weight >= MAX_THIRD_STRENGTH * view->edges[1].sums.weight &&
            !edge_continues(view->left, edge) && !edge_continues(view->right, edge))
            return true;
    return false;
}

static bool is_overexposed(const struct view *view, const struct image *image)
{
    struct bounds around = view->area;
    around.left = (uint16_t)MAX(view->left->box.left - BLOOM_MARGIN, around.left);
    around.right = (uint16_t)MIN(view->right->box.right + BLOOM_MARGIN, around.right);
    return MAX(view->left->brightest, view->right->brightest) >= image->traits.saturation ||
           shadow_has_bloomed(image, &around);
}

/* A glint or a droplet gives a wire edges that are not its own, and bad columns look like one. */
static const char *flaw_of_shape(const struct view *view, const struct image *image)
{
    struct edge_shape left = edge_shape(image, view->area, view->left, -1, width_of(view));
    struct edge_shape right = edge_shape(image, view->area, view->right, 1, width_of(view));
    if (left.abrupt && right.abrupt && !(left.in_focus && right.in_focus) &&
        width_of(view) < MAX_BAD_COLUMNS)
        return "a camera sees bad columns of its sensor, and no wire";
    if (!left.straight || !right.straight)
        return "an edge of the wire is not straight; look for a droplet, dirt or a glint";
    if (!left.single || !right.single)
        return "an edge of the wire is double; look for a glint, or a bad column beside it";
    return NULL;
}

static struct assessment check_view(const struct view *view, const struct image *image)
{
    const struct image_edge *left = view->left, *right = view->right;
    if (!left || !is_clear(view, left) || !is_clear(view, right))
        return (struct assessment){
            QUALITY_NO_SIGNAL,
            "a camera does not see two clear edges; check the wire and the flash"};
    if (!make_one_wire(view))
        return (struct assessment){
            QUALITY_NO_SIGNAL,
            "the two strongest edges that a camera sees are not those of one wire"};
    if (has_third_edge(view))
        return (struct assessment){
            QUALITY_NO_SIGNAL,
            "a camera sees more edges than those of one wire; narrow the bounds"};
    if (is_overexposed(view, image))
        return (struct assessment){QUALITY_OUT_OF_RANGE, overexposed_cause};
    if (left->box.left <= view->area.left + RIM || right->box.right + RIM >= view->area.right)
        return (struct assessment){QUALITY_OUT_OF_RANGE,
                                   "the wire touches the bounds of the analysis"};
    const char *flaw = flaw_of_shape(view, image);
    return (struct assessment){flaw ? QUALITY_NO_SIGNAL : QUALITY_GOOD, flaw};
}

static void mark_edge(struct marks *marks, const struct image_edge *edge)
{
    double top = edge->box.top, bottom = edge->box.bottom + 1;
    marks_line(marks, (struct image_point){edge_column(edge, top), top},
               (struct image_point){edge_column(edge, bottom), bottom});
}

static void mark_view(struct marks *marks, const struct view *view, double reference_row, bool good)
{
    size_t first = marks->count;
    for (size_t i = 0; i < MIN(view->count, good ? 2 : 4); i++)
        mark_edge(marks, &view->edges[i]);
    if (!good) {
        marks_set_bad(marks, first);
        return;
    }
    double middle =
        (edge_column(view->left, reference_row) + edge_column(view->right, reference_row)) / 2;
    marks_add(marks, (struct mark){.kind = MARK_CROSS, .from = {middle, reference_row}});
}

/* The middle of the wire, `down_um` below the top of the camera's picture. */
static struct wire_image middle_of(const struct view *view, double pixel_um, double down_um)
{
    double row = view->top + down_um / pixel_um;
    return (struct wire_image){(edge_column(view->left, row) + edge_column(view->right, row)) / 2 *
                                   pixel_um,
                               (edge_slope(view->left) + edge_slope(view->right)) / 2};
}

static struct assessment analyse_view(const struct wps_analysis *settings,
                                      const struct image *image, int camera,
                                      struct wire_image *wire, struct findings *findings)
{
    struct view view;
    find_wire_edges(&view, settings, image, camera);
    struct assessment result = check_view(&view, image);
    double pixel_um = image->traits.pixel_um, row = view.top + settings->reference / pixel_um;
    findings->overexposed |= result.cause == overexposed_cause;
    size_t first = (size_t)camera * WPS_CAMERA_READINGS;
    mark_view(&findings->marks, &view, row, !result.cause);
    if (result.cause) {
        findings_set_bad(findings, first, WPS_CAMERA_READINGS, result.quality, result.cause);
        findings_print(findings, "-1 -1 -1 -1");
        return result;
    }
    double left = edge_column(view.left, row) * pixel_um,
           right = edge_column(view.right, row) * pixel_um;
    *wire = middle_of(&view, pixel_um, WIRE_IMAGE_ROW_UM);
    findings_set(findings, first + WPS_LEFT, left);
    findings_set(findings, first + WPS_RIGHT, right);
    findings_set(findings, first + WPS_ROTATION, 1000 * wire->slope);
    findings_print(findings, "%.2f %.2f %.2f %.2f", left, 1000 * edge_slope(view.left), right,
                   1000 * edge_slope(view.right));
    return result;
}

void analyse_wps(const struct wps_analysis *settings, const struct image *image,
                 struct findings *findings)
{
    struct wire_image images[WPS_CAMERAS] = {0};
    struct assessment both = {QUALITY_GOOD, NULL};
    for (int camera = 0; camera < WPS_CAMERAS; camera++) {
        struct assessment result = analyse_view(settings, image, camera, &images[camera], findings);
        both = result.cause ? result : both;
    }
    if (!settings->calibrated)
        return;
    struct vec3 wire = {0};
    if (!both.cause && !locate_wire(settings->cameras, images, &wire))
        both =
            (struct assessment){QUALITY_OUT_OF_RANGE,
                                "the cameras' lines of sight do not cross; check the calibration"};
    findings_set(findings, WIRE_X, wire.x);
    findings_set(findings, WIRE_Y, wire.y);
    if (both.cause)
        findings_set_bad(findings, WIRE_X, 2, both.quality, both.cause);
}
