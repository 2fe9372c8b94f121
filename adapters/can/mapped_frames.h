/* The frames of a section's `map_file` on one bus: which of them are due, and their bytes. A frame
 * is filled as it goes out, so nothing old is sent however long the bus stalls. */
#pragma once

#include "adapters/common/site_map.h"
#include "proto/can_message.h"

/* How many fields, from `first` on, are in the frame that it begins. */
size_t mapped_frame_fields(const struct site_map *map, const struct map_field *first);

/* That frame's id and length, with zeros for its data. */
struct can_message mapped_frame_blank(const struct site_map *map, const struct map_field *first);

#define FOR_MAPPED_FRAMES(first, map)                                    \
    for (const struct map_field *(first) = (map) ? (map)->fields : NULL; \
         (first) && (first) < (map)->fields + (map)->count;              \
         (first) += mapped_frame_fields(map, first))

struct mapped_frames;

/* `options` gives `refresh` and `wake`, as for a feed. It begins without a map. */
struct mapped_frames *mapped_frames_new(struct engine *engine, const struct feed_options *options);
void mapped_frames_free(struct mapped_frames *frames);

/* Takes the map, which may be NULL, and makes all its frames due. Call it at every reload. */
void mapped_frames_restart(struct mapped_frames *frames, const struct site_map *map);

/* Offers the frame that has been due longest to `send`. It stays due if that returns false. False
 * if none is due. */
bool mapped_frames_send(struct mapped_frames *frames,
                        bool (*send)(void *context, const struct can_message *message));

/* When one may next be due without a `wake`, or NEVER. */
nanos mapped_frames_deadline(const struct mapped_frames *frames);
