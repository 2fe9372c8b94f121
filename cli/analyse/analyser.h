/* An instrument's analysis without its hardware, for pictures that were saved. The keys are read by
 * the loader itself, so they mean just what they mean in a configuration. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/analysis/image_file.h"
#include "gateway/config/instrument.h"
#include "gateway/loader/load.h"

struct analyser;

/* Each of `keys` is KEY=VALUE. Prints any warning on stderr. Returns NULL, with the cause in
 * `fault`, if the keys suit no sensor. */
struct analyser *analyser_new(const struct catalogue *catalogue, const struct instrument_type *type,
                              char *const *keys, size_t key_count, char fault[IMAGE_FAULT_SIZE]);
void analyser_free(struct analyser *analyser);

/* Whether an argument has the form KEY=VALUE. */
bool is_key_argument(const char *argument);

struct analysed_file {
    struct decoded_image decoded; /* its image has the marks; none if the file was refused */
    const struct instrument_config *instrument; /* names the readings */
    struct findings findings;
    const char *warning; /* or NULL */
};

/* Fills a zeroed `file`. Any number of threads may call this at once. */
void analyser_run(const struct analyser *analyser, const char *path, struct analysed_file *file);
