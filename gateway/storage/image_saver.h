/* Saves pictures on a thread of their own. When the disk is full or slow, pictures are left out and
 * counted, and nothing else suffers. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/base/loop.h"
#include "gateway/config/config.h"

struct image_saver;

struct image_saver *image_saver_new(struct loop *loop);

/* The pictures that wait get `closing_time` more to be written, which loop_free waits for. */
void image_saver_free(struct image_saver *saver, nanos closing_time);

/* Returns the saver to use from here on. One that is busy with another folder is left to finish
 * by itself, since its disk may hang. A reload may have turned saving off, so an old failure is
 * forgotten until it comes again. */
struct image_saver *image_saver_reconfigure(struct image_saver *saver, const struct config *config);

/* Saves the image in the configuration's image_dir, under the instrument's name. */
void image_saver_add(struct image_saver *saver, const struct config *config, const char *instrument,
                     struct image *image);
