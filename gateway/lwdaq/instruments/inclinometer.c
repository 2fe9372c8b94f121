/* The A2065: for each axis, the centre electrode's share of the sine that drives it. */
#include <math.h>

#include "gateway/lwdaq/instruments/samples.h"
#include "proto/bytes.h"
#include "proto/heads.h"

#define SETTLE (50 * MILLISECOND)
#define MIN_DRIVE_VOLTS 0.5
/* At this period, a window holds a whole number of the drive's cycles. */
#define SAMPLE_PERIOD 16875
enum { WINDOW = 557, CYCLES = 11, SAMPLES = 2 * WINDOW };

static const unsigned words[] = {A2065_Y_OFF | A2065_X_DRIVE, A2065_Y_OFF | A2065_CENTRE,
                                 A2065_X_OFF | A2065_Y_DRIVE, A2065_X_OFF | A2065_CENTRE};

static void describe(struct instrument_description *description)
{
    description->instrument->head = "A2065";
    declare_channel(description, "", "x");
    declare_channel(description, "", "y");
}

static enum step_status ask(struct step *step)
{
    struct job_list *jobs = &step->jobs;
    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_seek(jobs, 0);
    for (size_t i = 0; i < ARRAY_LEN(words); i++)
        jobs_block(jobs, words[i], SETTLE,
                   (struct sampling){SAMPLES, SAMPLE_PERIOD, .exact = true});
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, 2 * SAMPLES * ARRAY_LEN(words));
    return STEP_SEND_JOBS;
}

/* In volts: one term of the Fourier transform, averaged over the windows. */
static double amplitude(const struct sample_block *block)
{
    double sum = 0;
    for (size_t start = 0; start < SAMPLES; start += WINDOW) {
        double real = 0, imaginary = 0;
        for (size_t i = 0; i < WINDOW; i++) {
            double phase = 2 * M_PI * CYCLES * (double)i / WINDOW;
            real += block_sample(block, start + i) * cos(phase);
            imaginary += block_sample(block, start + i) * sin(phase);
        }
        sum += hypot(real, imaginary);
    }
    return 2 * sum / SAMPLES * VOLTS_PER_COUNT;
}

/* A drive is a clean sine. One that began late or stopped has its power at other frequencies. */
static bool is_driven(const struct sample_block *drive, double volts)
{
    return volts >= MIN_DRIVE_VOLTS && volts / sqrt(2) >= 0.98 * drive->deviation * VOLTS_PER_COUNT;
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const uint8_t *bytes = step->bytes;
    double drives[2], centres[2];
    for (size_t axis = 0; axis < 2; axis++) {
        struct sample_block drive = take_block(&bytes, SAMPLES),
                            centre = take_block(&bytes, SAMPLES);
        drives[axis] = amplitude(&drive);
        centres[axis] = amplitude(&centre);
        if (drive.railed || centre.railed)
            step_set_bad(step, axis, QUALITY_OUT_OF_RANGE, railed_cause);
        else if (!is_driven(&drive, drives[axis]))
            step_set_bad(step, axis, QUALITY_NO_SIGNAL,
                         "the drive's sine is missing; check that this is an A2065");
        else
            step_set(step, axis, centres[axis] / drives[axis]);
    }
    if (step_wants_fields(step))
        step_add_fields(step, "%.6f %.6f %.6f %.6f %.6f %.6f", drives[0], centres[0], drives[1],
                        centres[1], step->readings[0].value, step->readings[1].value);
    return STEP_FINISHED;
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    for (uint32_t axis = 0; axis < 2; axis++)
        expect_input(expectation, axis, axis + 1, (struct input_range){0.02, 0.98, 0.4, 0.6});
}

const struct instrument_type type_inclinometer = {
    .name = "inclinometer",
    .head_check = HEAD_CHECK_PROBE_AFTER,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2065\nvalues = 0.5+sine(0.1 1e-5) 0.4", .tolerance = 0.001},
    .has_fields = true,
    .describe = describe,
    .step = step,
    .expect = expect,
};
