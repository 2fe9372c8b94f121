/* The [device] and [fault] sections: the simulated hardware of a configuration. */
#pragma once

#include "gateway/config/config.h"
#include "gateway/lwdaq/simulator/device.h"

/* Ways in which a simulated driver can differ from what lwgate assumes, for the self-test. */
enum quirk {
    QUIRK_NONE,
    QUIRK_KEEPS_REPEATS,
    QUIRK_DELAYS_ONCE,
    QUIRK_SLOW_JOBS,
    QUIRK_LONG_FRAMES,
    QUIRK_SMALL_RAM,
    QUIRK_IGNORES_RESET,
    QUIRK_RESET_KEEPS_POINTER,
    QUIRK_RESET_CUTS_POWER,
    QUIRK_STOPS_UNADDRESSED,
    QUIRK_CROSSTALK,
    QUIRK_NARROW_RANGE,
    QUIRK_SLOW_INPUTS,
};

#define QUIRK_CHOICES                                                                        \
    CHOICES("none", "keeps-repeats", "delays-once", "slow-jobs", "long-frames", "small-ram", \
            "ignores-reset", "reset-keeps-pointer", "reset-cuts-power", "stops-unaddressed", \
            "crosstalk", "narrow-range", "slow-inputs")

enum fault_kind {
    FAULT_UNPLUGGED, /* of a device */
    FAULT_RAILED,
    FAULT_HUNG,
    FAULT_SILENT, /* of a relay */
    FAULT_REFUSING,
    FAULT_RESET, /* of a driver, while its relay works on */
    FAULT_RESTART,
    FAULT_NO_POWER,
    FAULT_STUCK,
    FAULT_ABSENT,
    FAULT_FROZEN_RAM,
};

struct fault_config {
    struct fault_config *next; /* of the same device or relay */
    const char *device_name, *driver_name;
    enum fault_kind kind;
    nanos start, duration, every;
};

struct simulation_config {
    struct device_config **devices;
    size_t device_count;
    struct fault_config *driver_faults[MAX_DRIVERS];
    /* By driver. Equal in two configurations if its relay, and every device that affects that
     * relay's readings, are the same. */
    uint64_t fingerprints[MAX_DRIVERS];
};

struct stand_in;

/* Reads those sections, once `config` has its drivers. Each of the list of `stand_ins` is plugged
 * in unless a section has its place. */
struct simulation_config *simulation_read(struct config *config, struct section *sections,
                                          const struct stand_in *stand_ins, struct diag *diag);

/* Whether a fault of this kind in the list is on, `elapsed` after the simulation began. */
bool fault_is_on(const struct fault_config *faults, enum fault_kind kind, nanos elapsed);

/* Whether one begins after `after`, and no later than `until`. */
bool fault_begins(const struct fault_config *faults, enum fault_kind kind, nanos after,
                  nanos until);

extern const struct key device_keys[], fault_keys[];
