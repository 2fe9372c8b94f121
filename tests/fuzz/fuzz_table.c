/* Any bytes as a calibration table: it is refused with a cause, or passes through its points. */
#include <assert.h>
#include <math.h>

#include "gateway/channels/curve.h"
#include "tests/fuzz/fuzz.h"

static void read_table(const uint8_t *data, size_t size, struct curve_selection selection)
{
    struct arena arena = {0};
    struct curve_error error = {0};
    const struct curve *curve = curve_of_file((const char *)data, size, &selection, &arena, &error);
    assert(curve || *error.text);
    for (size_t i = 0; curve && !curve->log_raw && i < curve->count; i++) {
        double value = curve_apply(curve, curve->points[i].raw);
        assert(value == curve->points[i].value || isnan(value)); /* NaN if the span overflows */
    }
    char reason[CURVE_ERROR_SIZE] = "";
    const struct curve_use use = {.raw_unit = "V", .unit = "K", .raw_low = -10, .raw_high = 10};
    assert(!curve || curve_check(curve, &use, reason) == CURVE_FITS || *reason);
    arena_free(&arena);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    read_table(data, size, (struct curve_selection){0});
    read_table(data, size, (struct curve_selection){.columns = {"2", "1"}});
    read_table(data, size, (struct curve_selection){.columns = {"V", "3"}});
    read_table(data, size, (struct curve_selection){.name = "b"});
    return 0;
}
