/* `make CAMERAS=no` compiles this file in place of the cameras' instruments, simulated devices and
 * analysis. It has each name that other files take from those, and refuses whoever asks for one. */
#include <stdlib.h>

#include "cli/commands.h"
#include "gateway/analysis/image_file.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "gateway/lwdaq/simulator/stand_in.h"

#define REMEDY "make CAMERAS=yes"
#define TYPE(word) .name = (word), .keys = LEFT_OUT_KEYS("type", "the type '" word "'", REMEDY)
#define MODEL(word)                              \
    .name = (word), .summary = LEFT_OUT_SUMMARY, \
    .keys = LEFT_OUT_KEYS("model", "the model '" word "'", REMEDY)

const struct instrument_type type_camera = {TYPE("camera")}, type_bcam = {TYPE("bcam")},
                             type_rasnik = {TYPE("rasnik")}, type_wps = {TYPE("wps")};

const struct device_model model_camera = {MODEL("camera")}, model_a2044 = {MODEL("A2044")},
                          model_a2045 = {MODEL("A2045")}, model_a2048 = {MODEL("A2048")},
                          model_a2051 = {MODEL("A2051")}, model_a2052 = {MODEL("A2052")},
                          model_a2056 = {MODEL("A2056")}, model_a3022 = {MODEL("A3022")},
                          model_a3025 = {MODEL("A3025")}, model_wps1 = {MODEL("WPS1")},
                          model_multisource = {MODEL("multisource")};

const struct device_model model_stand_in_camera = {0};

const struct key scene_keys[] = {{0}};

const struct command command_analyse = {
    .name = "analyse", .summary = LEFT_OUT_SUMMARY, .help = REMEDY};

/* Only a camera makes an image, so nothing can call these. */

uint8_t *image_to_png(const struct image *image, size_t *length)
{
    abort();
}

uint8_t *image_to_whole_png(const struct image *image, size_t *length)
{
    abort();
}

uint8_t *image_to_daq(const struct image *image, size_t *length)
{
    abort();
}
