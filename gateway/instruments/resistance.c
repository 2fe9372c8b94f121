#include "gateway/instruments/resistance.h"

void resistance_describe(struct description *description, const char *unit)
{
    const struct resistance_settings *settings = description->instrument->settings;
    description->instrument->head = settings->head == HEAD_A2044 ? "A2044" : "A2053";
    for (size_t i = 0; i < settings->elements.count; i++) {
        uint32_t element = settings->elements.items[i];
        if (settings->head == HEAD_A2044 && element > A2044_ELEMENTS)
            describe_error(description, "elements", "an A2044 has no element %u; use 1 to %d",
                           element, A2044_ELEMENTS);
        for (size_t earlier = 0; earlier < i; earlier++)
            if (settings->elements.items[earlier] == element)
                describe_error(description, "elements", "%u is listed twice; list it once",
                               element);
        declare_channel(description, unit, "%u", element);
    }
}

/* One pair of references serves all the elements. */
static enum step_verdict ask(struct step *step, struct sampling sampling)
{
    const struct resistance_settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    unsigned head = settings->head == HEAD_A2044 ? A2044_TEMPERATURE : 0;
    uint32_t samples = sampling.count * ((uint32_t)settings->elements.count + 2) + RECHECK_SAMPLES;

    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_command(jobs, WORD_WAKE | head | RTD_BOTTOM);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_seek(jobs, 0); /* travels while the head settles */
    jobs_sample(jobs, sampling);
    for (size_t i = 0; i < settings->elements.count; i++)
        jobs_block(jobs, head | rtd_select_bit(settings->elements.items[i]), SETTLING_TIME,
                   sampling);
    jobs_block(jobs, head | RTD_TOP, SETTLING_TIME, sampling);
    jobs_block(jobs, head | RTD_BOTTOM, SETTLING_TIME, (struct sampling){.count = RECHECK_SAMPLES});
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, 2 * samples);
    return STEP_SEND_JOBS;
}

enum step_verdict resistance_step(struct step *step, const struct resistance_scale *scale)
{
    if (step->number == 0)
        return ask(step, scale->sampling);

    const uint8_t *bytes = step->bytes;
    uint32_t count = scale->sampling.count, elements = step->config->channel_count;
    struct block bottom = take_block(&bytes, count), sensors_read[MAX_INSTRUMENT_CHANNELS];
    for (uint32_t i = 0; i < elements; i++)
        sensors_read[i] = take_block(&bytes, count);
    struct block top = take_block(&bytes, count), again = take_block(&bytes, RECHECK_SAMPLES);
    if (!references_are_good(step, &bottom, &top, &again))
        return STEP_FINISHED;
    for (uint32_t i = 0; i < elements; i++) {
        double share = (sensors_read[i].mean - bottom.mean) / (top.mean - bottom.mean);
        if (sensors_read[i].railed)
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
        else
            step_set(step, i, scale->bottom + share * (scale->top - scale->bottom));
    }
    return STEP_FINISHED;
}
