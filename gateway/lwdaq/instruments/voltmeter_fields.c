#include "gateway/lwdaq/instruments/voltmeter_fields.h"

#include <math.h>

#include "proto/bytes.h"

/* The makers transform this many samples, and take them to be this many seconds apart. */
enum { WINDOW = 1024 };
#define ASSUMED_PERIOD 16.6667e-6

/* In counts: one term of the Fourier transform, by Goertzel's recurrence. */
static double amplitude_at(const double *samples, size_t cycles)
{
    double factor = 2 * cos(2 * M_PI * (double)cycles / WINDOW), last = 0, before = 0;
    for (size_t i = 0; i < WINDOW; i++) {
        double next = samples[i] + factor * last - before;
        before = last;
        last = next;
    }
    return 2 * sqrt(fmax(last * last + before * before - factor * last * before, 0)) / WINDOW;
}

void print_input_fields(struct step *step, const struct block *input, double volts,
                        double volts_per_count)
{
    double samples[WINDOW] = {0}, strongest = 0, hertz = 0;
    for (size_t i = 0; i < MIN(input->count, (uint32_t)WINDOW); i++)
        samples[i] = block_sample(input, i) - input->mean;
    for (size_t cycles = 1; cycles < WINDOW / 2; cycles++) {
        double amplitude = amplitude_at(samples, cycles);
        if (amplitude > strongest) {
            strongest = amplitude;
            hertz = (double)cycles / WINDOW / ASSUMED_PERIOD;
        }
    }
    step_add_fields(step, "%.6f %.6f %.6f %.6f", volts, input->deviation * fabs(volts_per_count),
                    hertz, strongest * fabs(volts_per_count));
}
