/* Instruments at work: when each measures, what its channels say meanwhile, and who is told of the
 * readings. The steps of a measurement are its sequencer's. */
#pragma once

#include "gateway/engine/sources.h"

extern const struct source_kind instrument_kind;

struct relays;

struct measurement_counts {
    uint64_t acquisitions, failed_acquisitions, missed_blocks, repeated_steps;
};

/* What all instruments share: the analysis pool, and the pictures that are kept or saved. Unless
 * `serve`, an instrument leaves its devices alone until it is asked to measure. */
struct acquisitions *acquisitions_new(struct loop *loop, struct relays *relays, bool serve,
                                      struct measurement_counts *counts);
void acquisitions_configure(struct acquisitions *shared, struct config *config);

/* Whether no picture is being analysed, which must be so before it is freed. */
bool acquisitions_are_idle(const struct acquisitions *shared);
void acquisitions_free(struct acquisitions *shared);

/* What an instrument's last measurement showed of its head, while its channels still say so. */
struct head_report {
    enum { HEAD_UNKNOWN, HEAD_ANSWERS, HEAD_SILENT } state;
    nanos measured; /* 0 if that is unknown */
};

/* In both, `source` must be an instrument's. */
struct head_report acquisition_head(const struct source *source);
void acquisition_look_at_image(struct source *source);
