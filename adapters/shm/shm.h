/* The shared-memory adapter. See docs/shared-memory.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind shm_adapter;
