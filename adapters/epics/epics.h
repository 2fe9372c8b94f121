/* The [epics] adapter: a Channel Access server. See docs/epics.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind epics_adapter;
