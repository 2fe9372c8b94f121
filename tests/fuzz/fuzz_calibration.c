/* A calibration file of either kind. What it accepts gives finite values. */
#include <assert.h>
#include <math.h>

#include "gateway/analysis/calibration.h"
#include "gateway/base/alloc.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct arena arena = {0};
    const char *text = arena_text(&arena, (const char *)data, size);
    char fault[CALIBRATION_FAULT_SIZE];
    struct bcam_calibration bcam[DIRECTION_COUNT];
    if (find_bcam_calibrations(text, "U", bcam, fault) && bcam[DIRECTION_FRONT].code)
        assert(isfinite(bearing_of(&bcam[DIRECTION_FRONT], 1000, 2000).x));
    struct wps_camera wps[WPS_CAMERAS];
    struct vec3 wire;
    if (find_wps_calibration(text, "U", wps, fault) &&
        locate_wire(wps, (const struct wire_image[]){{1400, -0.03}, {1400, 0.01}}, &wire))
        assert(isfinite(wire.x) && isfinite(wire.y));
    arena_free(&arena);
    return 0;
}
