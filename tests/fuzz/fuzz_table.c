/* Any bytes as a calibration table: it is refused with a cause, or passes through its points. */
#include <assert.h>
#include <math.h>

#include "gateway/channels/curves/curve.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct arena arena = {0};
    struct curve_error error = {0};
    const struct curve *curve = curve_of_csv((const char *)data, size, &arena, &error);
    assert(curve || *error.text);
    for (size_t i = 0; curve && i < curve->count; i++) {
        double value = curve_apply(curve, curve->points[i].raw);
        assert(value == curve->points[i].value || isnan(value)); /* NaN if the span overflows */
    }
    arena_free(&arena);
    return 0;
}
