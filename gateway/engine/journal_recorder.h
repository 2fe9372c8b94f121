/* Keeps the journal's episodes in step with the channels, drivers, buses and disks. */
#pragma once

#include "gateway/engine/drivers.h"

struct journal_recorder *journal_recorder_new(struct engine *engine, const struct drivers *drivers);
void journal_recorder_free(struct journal_recorder *recorder); /* takes NULL */
