#include "gateway/analysis/camera.h"

#include "gateway/analysis/levels.h"

void analyse_camera(const struct image *image, struct findings *findings)
{
    const struct bounds *bounds = &image->bounds;
    struct levels levels = image_levels(image);
    if (levels.maximum == 0) {
        findings_fail(findings, QUALITY_NO_SIGNAL, "every pixel is 0; check that this is a camera");
        return;
    }
    if (levels.minimum >= image->traits.saturation) {
        findings_fail(findings, QUALITY_OUT_OF_RANGE, "every pixel is saturated");
        return;
    }
    findings_set(findings, CAMERA_MEAN, levels.mean);
    findings_set(findings, CAMERA_STDEV, levels.deviation);
    findings_set(findings, CAMERA_MAX, levels.maximum);
    findings_set(findings, CAMERA_MIN, levels.minimum);
    findings_print(findings, "%u %u %u %u %.1f %.1f %u.0 %u.0 %u %u", bounds->left, bounds->top,
                   bounds->right, bounds->bottom, levels.mean, levels.deviation, levels.maximum,
                   levels.minimum, image->rows, image->columns);
}
