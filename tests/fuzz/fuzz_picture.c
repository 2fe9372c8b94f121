/* A picture file of any format, and each analysis of what it holds. */
#include <assert.h>
#include <stdlib.h>

#include "gateway/analysis/bcam.h"
#include "gateway/analysis/defects.h"
#include "gateway/analysis/image_file.h"
#include "gateway/analysis/levels.h"
#include "gateway/analysis/wps.h"
#include "tests/fuzz/fuzz.h"

enum { MAX_ANALYSED_PIXELS = 100 * 100 };

static void analyse(struct image *image, enum spot_order order)
{
    struct bcam_analysis bcam = {
        .spots = 2, .sources = 2, .order = order, .threshold = {.amount = 10, .symbol = '#'}};
    struct findings findings = {0};
    findings.overexposed = pattern_has_bloomed(image);
    analyse_camera(image, &findings);
    analyse_bcam(&bcam, image, NULL, &findings);
    analyse_wps(&(struct wps_analysis){.search = {bcam.threshold, order == ORDER_X, true}}, image,
                &findings);
    findings_mark_image(&findings, image);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoded_image decoded = image_decode(data, size);
    assert(!decoded.image == (*decoded.fault != '\0'));
    if (decoded.image && image_size(decoded.image) <= MAX_ANALYSED_PIXELS) {
        size_t length;
        analyse(decoded.image, ORDER_SOURCE);
        analyse(decoded.image, ORDER_X);
        free(image_to_overlay(decoded.image, &length));
    }
    image_release(decoded.image);
    return 0;
}
