/* Ways in which a simulated driver can differ from what lwgate assumes, for the self-test to find.
 */
#pragma once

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
