/* `--simulate`: the whole process runs its configuration without the site's hardware and files. */
#pragma once

#include "gateway/config/keys.h"

/* Call it before a configuration is loaded or a thread is started. The files that the gateway
 * writes go to `folder`, which is made if need be; or with NULL to a temporary one. Returns false
 * and sets errno on failure. */
bool rehearsal_begin(const char *folder);

/* Removes the temporary folder, if there is one. */
void rehearsal_end(void);

/* NULL unless this is a rehearsal. */
const char *rehearsal_folder(void);

/* Where a rehearsal puts the value of a key_path: in that folder, under a name that begins with
 * "simulated-". NULL if this is no rehearsal, or if the key is known to name nothing written. */
const char *rehearsal_path(const struct key_input *input);
