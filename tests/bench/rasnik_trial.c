/* rasnik_trial COUNT [FOLDER]: analyses that many tunnel pictures, and prints a line for each: the
 * distance from the truth and the stated error in um (nan if it was refused), then the processor
 * time of the analysis and of one Fourier transform of the picture, in ms. With a folder it also
 * saves the pictures there, named by their truth, for a comparison with another program.
 * rasnik_trial --slip COUNT: the same, but each readout slips by 1 to 3 pixels from row 1 to 60. */
#include <kiss_fftnd.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/image_file.h"
#include "gateway/analysis/rasnik.h"
#include "gateway/base/alloc.h"
#include "gateway/base/clock.h"
#include "tests/unit/tunnel.h"

enum { PADDED_ROWS = 256, PADDED_COLUMNS = 360 };

static double processor_ms(void)
{
    return 1e3 * to_seconds(clock_processor());
}

static double time_transform(kiss_fftnd_cfg plan, const struct image *image)
{
    static kiss_fft_cpx padded[PADDED_ROWS][PADDED_COLUMNS], spectrum[PADDED_ROWS][PADDED_COLUMNS];
    double began = processor_ms();
    for (size_t row = 0; row < image->rows; row++)
        for (size_t column = 0; column < image->columns; column++)
            padded[row][column].r = image_row(image, row)[column];
    kiss_fftnd(plan, padded[0], spectrum[0]);
    return processor_ms() - began;
}

static void save(const char *folder, const struct mask_view *truth, const struct image *image)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%.3f_%.3f.daq", folder, truth->x, truth->y);
    size_t length;
    uint8_t *bytes = image_to_daq(image, &length);
    FILE *file = fopen(path, "wb");
    if (!file || fwrite(bytes, 1, length, file) != length || fclose(file)) {
        perror(path);
        exit(1);
    }
    free(bytes);
}

static void add_slip(struct tunnel *tunnel, uint32_t *seed)
{
    static const int slips[] = {-3, -2, -1, 1, 2, 3};
    tunnel->slip_row = 1 + (int)uniform(seed, 0, 60) % 60;
    tunnel->slip_columns = slips[(int)uniform(seed, 0, 6) % 6];
}

int main(int argc, char **argv)
{
    kiss_fftnd_cfg plan =
        must(kiss_fftnd_alloc((int[]){PADDED_ROWS, PADDED_COLUMNS}, 2, false, NULL, NULL));
    uint32_t seed = 1;
    bool slips = argc > 1 && strcmp(argv[1], "--slip") == 0;
    argc -= slips;
    argv += slips;
    for (long count = argc > 1 ? strtol(argv[1], NULL, 10) : 1; count > 0; count--) {
        struct tunnel tunnel = tunnel_random(&seed);
        if (slips)
            add_slip(&tunnel, &seed);
        struct image *image = tunnel_picture(&tunnel);
        struct findings findings = {0};
        double began = processor_ms();
        analyse_rasnik(&(struct rasnik_analysis){.square = 120}, image, &findings);
        double took = processor_ms() - began;
        printf("%.4f %.4f %.4f %.4f\n",
               hypot(findings.readings[RASNIK_X].value - tunnel.view.x,
                     findings.readings[RASNIK_Y].value - tunnel.view.y),
               findings.readings[RASNIK_ERROR].value, took, time_transform(plan, image));
        if (argc > 2)
            save(argv[2], &tunnel.view, image);
        marks_free(&findings.marks);
        image_release(image);
    }
    free(plan);
    return 0;
}
