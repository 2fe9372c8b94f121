/* The keys that name a unit's calibration, and the reading of its file. */
#pragma once

#include "gateway/lwdaq/instruments/instrument.h"

struct calibration_settings {
    const char *path, *serial;
};

/* The rows of a `struct calibration_settings` that is the member `calibration` of `owner`. */
// clang-format off
#define CALIBRATION_KEYS(owner, gives) \
    {NAMED_KEY("calibration", owner, calibration.path, key_path), \
     .doc = "The site's calibration file. It adds " gives}, \
    {NAMED_KEY("serial", owner, calibration.serial, key_text), .max = MAX_NAME, \
     .doc = "This unit's serial number in that file"}
// clang-format on

/* The file's text, which lasts while the configuration is loaded. NULL if there is no calibration,
 * or after an error. */
const char *calibration_text(struct instrument_description *description,
                             const struct calibration_settings *source);

/* Notes the constants in use, so that a reload sees a change in the file alone. */
void declare_calibration(struct instrument_description *description, const void *constants,
                         size_t size);
