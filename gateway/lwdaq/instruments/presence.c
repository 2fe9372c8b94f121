#include "gateway/lwdaq/instruments/presence.h"

enum { PRESENCE_SAMPLES = 4 };
#define PRESENCE_SETTLING (100 * MICROSECOND)

struct target known_device(const struct step *step)
{
    struct target device = step->device;
    if (!device.held.head)
        device.held = step->config->outputs;
    return device;
}

uint32_t jobs_presence(struct job_list *jobs)
{
    if (!jobs->at.held.head) {
        jobs_loop(jobs);
        return 0;
    }
    const struct io_head *head = &io_heads[jobs->at.held.head];
    struct sampling few = {.count = PRESENCE_SAMPLES, .exact = jobs->clamp_off};
    jobs_block(jobs, head->five_volts, PRESENCE_SETTLING, few);
    jobs_block(jobs, head->zero_volts, PRESENCE_SETTLING, few);
    return 4 * PRESENCE_SAMPLES;
}

struct presence_reader presence_reader(const struct step *step, size_t tests)
{
    bool by_references = known_device(step).held.head;
    return (struct presence_reader){by_references, step->bytes,
                                    step->bytes + (by_references ? 0 : tests)};
}

bool take_presence(struct presence_reader *reader)
{
    if (!reader->by_references)
        return *reader->loop_counts++ < LOOP_NO_DEVICE;
    struct block five = take_block(&reader->samples, PRESENCE_SAMPLES);
    struct block zero = take_block(&reader->samples, PRESENCE_SAMPLES);
    return references_have_span(&zero, &five);
}
