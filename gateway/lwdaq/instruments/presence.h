/* Whether a device is there, for instruments whose own samples would not show it.
 *
 * An input-output head is known by its two references, since the loop job would clear its outputs
 * and leave its amplifiers without a source. Any other device is known by its loop count. A count
 * of zero will do: an A2053 gives it. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

/* The instrument's device, with what its settings say of its head if the relay knows nothing. */
struct target known_device(const struct step *step);

/* Tests the selected device, which must be awake. Returns how many bytes that stores in RAM. */
uint32_t jobs_presence(struct job_list *jobs);

/* The bytes of a step whose one fetch comes last: first its loop counts, then its samples. */
struct presence_reader {
    bool by_references;
    const uint8_t *loop_counts, *samples;
};

struct presence_reader presence_reader(const struct step *step, size_t tests);
bool take_presence(struct presence_reader *reader);
